import { aimAt, endOfWal, type Aim } from '../aims.js';
import type { Dice } from '../dice.js';
import { closingRows } from '../ledger.js';
import type { Life } from '../life.js';
import { assertRows } from '../rows.js';
import type { Server } from '../server.js';
import { Finding } from '../verdicts.js';
import { restoreInPlace, undo } from './restoring.js';
import { goOnWith, promote, rebuildAsStandby, standbyThatFollows } from './standbys.js';

/** One directory is restored twice: the cluster's own, or that of a former primary. */
export async function restoreTwice(life: Life, dice: Dice): Promise<void> {
  await dice.weighted([
    [1, twiceWithoutOpening],
    [2, twiceWithCommits],
    [2, twiceAsStandby],
  ])(life, dice);
}

/** The first restore is seen to be wrong before its server has started. */
async function twiceWithoutOpening(life: Life, dice: Dice): Promise<void> {
  const { stage, ledger, restores, lastCopies } = life;
  await life.write(dice.fork());
  await lastCopies.commit();
  await life.stopServer(dice);
  if (stage.canLosePower) await life.streamer.kill();

  await restores.restore(dice, owedAim(life, dice), [], stage.canLosePower);
  await lastCopies.assertNoneVanished();
  const aim = dice.chance(50) ? endOfWal(ledger) : owedAim(life, dice);
  await restores.inPlace(dice, aim, dice.pick([[], ['--delta'], ['--discard-old']]));
  await endWayBack(life, dice, stage.cluster);
}

/** The restored cluster opens and takes commits. The second restore stays, or is undone. */
async function twiceWithCommits(life: Life, dice: Dice): Promise<void> {
  for (const step of [restoreInPlace, dice.pick([restoreInPlace, undo])]) {
    life.streamer.keepRunning();
    await step(life, dice);
    await life.lastCopies.assertNoneVanished();
  }
  await endWayBack(life, dice, life.stage.cluster);
}

/** A primary dies with a commit that neither its standby nor the archive has, and is rebuilt twice. */
async function twiceAsStandby(life: Life, dice: Dice): Promise<void> {
  const { stage, ledger, lastCopies } = life;
  const former = stage.cluster;
  const heir = await standbyThatFollows(life, dice);
  await former.archiveBacklog();
  await life.streamer.kill();
  await promote(heir);
  await lastCopies.commit({ isStranded: true });
  await former.kill();
  ledger.isContested = true;
  await goOnWith(life, dice, heir);
  await life.backUp('incremental');

  for (let left = 2; left > 0; left--) {
    await rebuildAsStandby(life, dice, former);
    await lastCopies.assertNoneVanished();
    await endWayBack(life, dice, former);
    await former.stop(dice.pick(['fast', 'immediate'] as const));
    stage.venue.count('rebuilds of a former primary');
  }
}

function owedAim({ ledger }: Life, dice: Dice): Aim {
  const owed = ledger.moments.filter(
    (moment) => moment.generation === ledger.generation && ledger.owes(moment),
  );
  const aim = aimAt(dice, ledger, dice.pick(owed.slice(-15)));
  return aim.isOwed ? aim : endOfWal(ledger);
}

/** The cluster that a restore replaced on a host goes, and must take no commit's last copy with it. */
async function endWayBack(life: Life, dice: Dice, { pgdata }: Server): Promise<void> {
  const env = { PGDATA: pgdata };
  if (dice.chance(30)) await life.perform({ args: ['restore', '--forget-old'] }, env);
  else {
    await life.backUp(dice.pick(['full', 'incremental']));
    await life.perform({ args: ['validate'] }, env);
  }
  await life.lastCopies.assertNoneVanished();
}

/** A copy gets archiving, is backed up and is the cluster. Then the command that made it is run again. */
export async function copyToProduction(life: Life, dice: Dice): Promise<void> {
  const { stage, ledger, restores, lastCopies } = life;
  const former = stage.cluster;
  const archiveCommand = await former.value('SHOW archive_command');
  // After a switchover the other host may be the one that was backed up last, and would take no copy.
  await life.backUp('incremental');
  await former.archiveAll();
  await life.streamer.kill();
  await former.stop('fast');

  const heir = await stage.otherHost();
  await stage.emptyHost(heir);
  const asCopy = ['--copy', `--pgdata=${heir.pgdata}`];
  const aim = endOfWal(ledger);
  await restores.restore(dice, aim, asCopy);
  await heir.start();
  await heir.opened();
  await heir.sql([
    'ALTER SYSTEM SET archive_mode = on',
    `ALTER SYSTEM SET archive_command = $command$${archiveCommand}$command$`,
  ]);
  await heir.stop('fast');
  await heir.start();

  // What the copy wrote before it archived may never reach the repository.
  ledger.hasGap = true;
  stage.cluster = heir;
  await life.backUp('full');
  await goOnWith(life, dice, heir);

  await life.streamer.kill();
  await lastCopies.commit();
  await life.stopServer(dice);
  const again = await stage.run(['restore', ...asCopy], {
    env: { PGDATA: dice.pick([former, heir]).pgdata },
  });
  await lastCopies.assertNoneVanished();
  if (again.outcome !== 'DESTINATION_REFUSED') {
    throw new Finding('a copy over the cluster is not refused', again);
  }
  await heir.start();
  await assertRows(heir, closingRows(ledger.head), false);
  await ledger.record();
}
