import { aimAt, endOfWal } from '../aims.js';
import type { Dice } from '../dice.js';
import { closingRows, type Moment } from '../ledger.js';
import type { Life } from '../life.js';
import { assertRows } from '../rows.js';
import { Finding } from '../verdicts.js';

export async function copies(life: Life, dice: Dice): Promise<void> {
  const { ledger, restores } = life;
  const isWhole = await life.stage.cluster.archiveAll(ledger.damaged);
  for (let left = 3 + dice.below(4); left > 0; left--) {
    // Nothing can tell that the very end of the WAL is lost, unless a backup vouches for it.
    const toEnd = isWhole && !ledger.damaged && dice.chance(20);
    await restores.copy(dice, toEnd ? endOfWal(ledger) : restores.chooseAim(dice));
  }
}

export async function restoreInPlace(life: Life, dice: Dice): Promise<void> {
  await life.write(dice.fork());
  await life.lastCopies.commit();
  const { canLosePower, pgBin } = life.stage;
  // The power is cut after the restore, which is only possible when no server runs.
  const stopsServer = dice.chance(35) && !canLosePower;
  if (!stopsServer) await life.stopServer(dice);
  if (canLosePower) await life.streamer.kill();
  const aim = dice.chance(35) ? endOfWal(life.ledger) : life.restores.chooseOwnAim(dice);
  const how = dice.pick([[], [], ['--delta'], ['--discard-old']]);
  const stop = stopsServer ? ['--stop', `--pg-bin=${pgBin}`] : [];
  await life.restores.inPlace(dice, aim, [...how, ...stop]);
}

/** A restore in place is taken back: before its server has started, or after it has taken commits. */
export async function undo(life: Life, dice: Dice): Promise<void> {
  const { stage, ledger, restores } = life;
  const { cluster } = stage;
  const cutsPower = stage.canLosePower;
  await life.write(dice.fork());
  const { head } = ledger;
  await life.lastCopies.commit();
  await life.stopServer(dice);
  if (cutsPower) await life.streamer.kill();

  let undone: Moment | undefined;
  const aim = restores.chooseOwnAim(dice);
  if (await restores.restore(dice, aim, [], cutsPower)) {
    if (dice.chance(70)) {
      await restores.check(cluster, aim);
      ledger.goOnFrom(aim.moment, false);
      await ledger.record();
      await life.write(dice.fork());
      undone = ledger.head;
      await life.lastCopies.commit();
      await life.stopServer(dice);
      stage.venue.count('undos of a cluster that had taken commits');
    }
    const result = await restores.runThroughFaults(dice, ['restore', '--undo'], cutsPower);
    // An undo that was killed at its very end leaves nothing to do.
    if (result.outcome !== 'done' && result.outcome !== 'NO_WAY_BACK') {
      throw new Finding('an undo is refused', result);
    }
  }

  await cluster.start();
  await assertRows(cluster, closingRows(head), false);
  ledger.goOnFrom(head, true);
  // Until then the stream takes the server for a former primary, and says to do this.
  if (stage.isRemote) await life.backUp('incremental');
  await ledger.record();

  // The commits that the undo has left behind are still owed.
  await cluster.archiveAll();
  if (undone) await restores.copy(dice, aimAt(dice, ledger, undone));
}
