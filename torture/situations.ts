import type { Dice } from './dice.js';
import { accident } from './episodes/accident.js';
import { commands, longChain, retention } from './episodes/commands.js';
import {
  clockJump,
  loseDataVolume,
  loseStreamingHost,
  minimalWal,
  rollBack,
} from './episodes/hosts.js';
import { lostSlot, streamAway } from './episodes/only-stream.js';
import { copies, restoreInPlace, undo } from './episodes/restoring.js';
import { copyToProduction, restoreTwice } from './episodes/second-operations.js';
import { failover, promotion, splitBrain, strayClone, switchover } from './episodes/standbys.js';
import { mirrorInNeed, passingDamage } from './episodes/storage.js';
import { twoClusters } from './episodes/two-clusters.js';
import { upgrade, upgradeTakenBack } from './episodes/upgrades.js';
import type { Life } from './life.js';
import type { Traits } from './traits.js';

/** One kind of episode. */
export interface Situation {
  readonly weight: number;
  readonly play: (life: Life, dice: Dice) => Promise<void>;
  /** It comes up only in lives with these traits. */
  readonly needs?: Partial<Traits>;
  /** It comes up in a repository that is damaged for good, too. */
  readonly bearsDamage?: true;
  /** It is about archive_command or about whose a directory is, and so comes up in no remote life. */
  readonly isLocal?: true;
}

const TWO_HOSTS = { tablespaces: 'inside' } as const;

export const SITUATIONS: Readonly<Record<string, Situation>> = {
  commands: { weight: 18, play: commands, bearsDamage: true },
  copies: { weight: 26, play: copies, bearsDamage: true },
  'in-place': { weight: 4, play: restoreInPlace, bearsDamage: true },
  promotion: { weight: 1, play: promotion, bearsDamage: true },
  damage: { weight: 3, play: passingDamage, bearsDamage: true },
  'long-chain': { weight: 2, play: longChain },
  retention: { weight: 2, play: retention },
  undo: { weight: 3, play: undo },
  accident: { weight: 3, play: accident },
  'roll-back': { weight: 2, play: rollBack, isLocal: true },
  'lost-volume': { weight: 2, play: loseDataVolume },
  'minimal-wal': { weight: 1, play: minimalWal, isLocal: true },
  switchover: { weight: 2, play: switchover, needs: TWO_HOSTS },
  failover: { weight: 2, play: failover, needs: TWO_HOSTS },
  'split-brain': { weight: 2, play: splitBrain, needs: TWO_HOSTS, isLocal: true },
  'stray-clone': { weight: 3, play: strayClone, needs: TWO_HOSTS, isLocal: true },
  'restore-twice': { weight: 4, play: restoreTwice, needs: TWO_HOSTS, isLocal: true },
  'copy-to-production': { weight: 2, play: copyToProduction, needs: TWO_HOSTS, isLocal: true },
  'two-clusters': { weight: 2, play: twoClusters, needs: TWO_HOSTS, isLocal: true },
  'lost-host': { weight: 4, play: loseStreamingHost, needs: { streams: true } },
  mirror: { weight: 6, play: mirrorInNeed, needs: { mirrors: true } },
  'clock-jump': { weight: 8, play: clockJump, needs: { setting: 'clock-jumps' } },
  'stream-away': { weight: 4, play: streamAway, needs: { setting: 'remote' } },
  'lost-slot': { weight: 3, play: lostSlot, needs: { setting: 'remote' } },
  upgrade: { weight: 3, play: upgrade, needs: { upgrades: true } },
  'upgrade-taken-back': { weight: 3, play: upgradeTakenBack, needs: { upgrades: true } },
};

/** In place of a situation's name: each in turn, in a life that has what most of them need. */
export const TOUR = 'each';
export const TOUR_NEEDS: Partial<Traits> = { ...TWO_HOSTS, streams: true, mirrors: true };

/** With a `favourite`, every other episode is of that kind. */
export function chooseSituation(life: Life, dice: Dice, favourite?: string): string {
  const possible = possibleIn(life);
  const thrown = dice.weighted(possible.map((name) => [SITUATIONS[name]!.weight, name] as const));
  return dice.chance(50) && possible.includes(favourite!) ? favourite! : thrown;
}

export function possibleIn({ stage, ledger }: Life): string[] {
  const possible = Object.entries(SITUATIONS).filter(
    ([name, { needs = {}, bearsDamage, isLocal }]) =>
      Object.entries(needs).every(
        ([trait, value]) => stage.traits[trait as keyof Traits] === value,
      ) &&
      (bearsDamage || !ledger.damaged) &&
      !(isLocal && stage.isRemote) &&
      !(name === 'damage' && stage.storage.bucket),
  );
  return possible.map(([name]) => name);
}

export async function playEpisode(life: Life, dice: Dice, name: string): Promise<void> {
  const { stage, ledger, streamer } = life;
  stage.venue.trace(`== ${name}`);
  streamer.keepRunning(ledger.damaged);
  // A host cannot be lost without harm while the moment that it is at is not owed.
  if (!ledger.damaged && !ledger.owes(ledger.head)) await ledger.record();
  await SITUATIONS[name]!.play(life, dice);
  await life.lastCopies.assertNoneVanished();
  stage.venue.count(`situation: ${name}`);
}
