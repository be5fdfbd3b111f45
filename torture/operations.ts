import type { BackupSummary } from '#catalog/backup-summary';

import { sabotage } from '../sandbox/faults.js';
import type { Dice } from './dice.js';
import type { Ledger } from './ledger.js';
import type { Life } from './life.js';
import type { Stage } from './stage.js';
import { Finding, type Result } from './verdicts.js';

export interface Operation {
  readonly args: readonly string[];
  /** The errors that are right answers even when nothing is wrong. */
  readonly mayAnswer?: readonly string[];
}

type Choice = (dice: Dice, stage: Stage, ledger: Ledger) => Operation | Promise<Operation>;

function backup(mode: string, mayAnswer?: readonly string[]): Choice {
  return (dice) => ({
    args: [
      'backup',
      `--backup-mode=${mode}`,
      `--jobs=${1 + dice.below(3)}`,
      ...[
        ...(mode === 'incremental' ? ['--rescan'] : []),
        '--compress=none',
        '--keep-arclog-files=2',
      ].filter(() => dice.chance(15)),
      ...(mayAnswer ? [] : ['--full-backup-on-error']),
    ],
    mayAnswer,
  });
}

async function listBackups(stage: Stage): Promise<BackupSummary[]> {
  const { outcome, stdout } = await stage.run(['show']);
  return outcome === 'done' ? (JSON.parse(stdout) as BackupSummary[]) : [];
}

/** Everything after the date is still owed, once the backups that began before it have ended. */
const deletion: Choice = async (dice, stage, ledger) => {
  // Nobody could say what a date means there.
  if (stage.traits.setting === 'clock-jumps') return expiry(dice, stage, ledger);
  const date = dice.pick(ledger.moments.slice(-40)).recordedAt;
  const ends = (await listBackups(stage))
    .filter(({ startedAt }) => Date.parse(startedAt) <= date + 1000)
    .map(({ endedAt }) => Date.parse(endedAt ?? '') || Date.now());
  ledger.giveUpBefore(Math.max(date, ...ends));
  return { args: ['delete', new Date(date).toISOString()] };
};

/** A command that runs beside it may validate one more FULL, so one generation fewer is owed. */
export const expiry: Choice = async (dice, stage, ledger) => {
  const generations = 1 + dice.below(3);
  const fulls = (await listBackups(stage)).filter(
    ({ mode, status }) => mode === 'full' && (status === 'OK' || status === 'DONE'),
  );
  const isClockTrue = stage.traits.setting !== 'clock-jumps';
  ledger.keepOnly(
    generations,
    fulls.map(({ id, endedAt }) => (isClockTrue ? Date.parse(endedAt!) : ledger.knownSince(id))),
  );
  // No life lasts that long, so this gives up nothing.
  const walDays = isClockTrue && dice.chance(50) ? ['--keep-wal-days=2'] : [];
  return { args: ['expire', `--keep-data-generations=${generations}`, ...walDays] };
};

const pinning: Choice = async (dice, stage) => ({
  args: [dice.pick(['pin', 'unpin']), dice.pick(await listBackups(stage))?.id ?? '2000'],
  mayAnswer: ['NO_USABLE_BACKUP', 'INVALID_ARGUMENT'],
});

const CHOICES: ReadonlyArray<readonly [number, Choice]> = [
  [4, backup('full')],
  [12, backup('incremental')],
  [2, backup('archive', ['NO_PARENT_BACKUP'])],
  [3, (dice) => ({ args: ['validate', ...(dice.chance(40) ? ['--recheck'] : [])] })],
  [3, () => ({ args: ['combine'], mayAnswer: ['NO_USABLE_BACKUP'] })],
  [2, deletion],
  [2, expiry],
  [1, () => ({ args: ['purge'] })],
  [1, pinning],
  [3, (_, { traits, mirror }) => ({ args: traits.mirrors ? ['mirror', mirror] : ['events'] })],
  [
    1,
    (_, { traits, passphraseFile }) => ({
      args: traits.encrypted
        ? ['passphrase', `--new-passphrase-file=${passphraseFile}`]
        : ['check'],
    }),
  ],
  [
    1,
    (_, { pgBin, sandbox }) => ({
      args: ['drill', `--pg-bin=${pgBin}`, `--scratch=${sandbox.path('scratch')}`],
      // A tablespace that replay would create cannot be moved out of the original's way.
      mayAnswer: ['DESTINATION_REFUSED'],
    }),
  ],
];

export async function chooseOperation(
  dice: Dice,
  stage: Stage,
  ledger: Ledger,
): Promise<Operation> {
  return dice.weighted(CHOICES)(dice, stage, ledger);
}

export async function chooseRemoval(dice: Dice, stage: Stage, ledger: Ledger): Promise<Operation> {
  return dice.pick([deletion, expiry])(dice, stage, ledger);
}

/** The environment for a run in which one of the first `calls` writes goes wrong. */
export function chooseFault(dice: Dice, { sandbox }: Stage, calls: number): NodeJS.ProcessEnv {
  const kind = dice.pick(['kill', 'kill', 'kill', 'fail', 'fill', 'short'] as const);
  const nth = dice.chance(50) ? dice.upTo(calls) : 1 + dice.below(calls);
  return sabotage(sandbox, { kind, nth, under: sandbox.root });
}

/** A command may fail only for a reason that the campaign has given it. */
export function judgeOperation(
  { args, mayAnswer = [] }: Operation,
  result: Result,
  { ledger, stage }: Life,
  excuses: { readonly hasRival?: boolean; readonly isHindered?: boolean } = {},
): void {
  const { outcome, sabotaged } = result;
  const mode = args.find((option) => /^--backup-mode=(full|incr)/.test(option))?.split('=')[1];
  if (outcome === 'done' && mode && !ledger.damaged) {
    ledger.noteBackup();
    stage.venue.count(`backups asked for as ${mode}`);
  }
  if (outcome === 'WAL_GAP' && ledger.hasGap && args.includes('--recheck')) return;
  if (outcome === 'done' || mayAnswer.includes(outcome)) return;
  if (excuses.hasRival && outcome === 'LOCKED') return;

  // No fault of a process may leave damage behind.
  const seesDamage = /^(CORRUPT_DATA|BACKUP_CORRUPT|CHAIN_BROKEN|WAL_GAP|WAL_CONFLICT)$/.test(
    outcome,
  );
  if (ledger.damaged || (!seesDamage && (sabotaged || excuses.isHindered))) return;
  throw new Finding('a command fails for no reason', result);
}
