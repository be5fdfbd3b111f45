import { aimAt, endOfWal } from '../aims.js';
import type { Dice } from '../dice.js';
import type { Life } from '../life.js';

/** The stream is away for a while. A backup fetches its own WAL, and the slot keeps all that lies around it. */
export async function streamAway(life: Life, dice: Dice): Promise<void> {
  const { stage, ledger, restores } = life;
  await stopStream(life);
  await life.write(dice.fork());
  const before = ledger.head;
  await life.backUp(dice.pick(['full', 'incremental']));
  await life.perform({ args: ['validate'] });
  // Nothing has stored what the server wrote after the backup, so the rows are those of the last moment.
  await restores.copy(dice, { ...endOfWal(ledger), target: ['--recovery-target=immediate'] });

  await life.write(dice.fork());
  await stage.cluster.archiveAll();
  for (const moment of [before, ledger.head]) {
    await restores.copy(dice, aimAt(dice, ledger, moment));
  }
}

/** The slot is lost with WAL that nothing else has. No moment in that gap may come back wrong, and a backup ends it. */
export async function lostSlot(life: Life, dice: Dice): Promise<void> {
  const { stage, ledger, restores } = life;
  const { cluster } = stage;
  const before = await ledger.record();
  await cluster.archiveAll();
  await stopStream(life);
  await cluster.sql(`SELECT pg_drop_replication_slot('pgmuster')`);
  ledger.isProtected = false;
  ledger.hasGap = true;
  await life.write(dice.fork());
  const inGap = ledger.head;
  // This is more than the server keeps without a slot.
  for (let left = 40; left > 0; left--) {
    await cluster.sql(['SELECT txid_current()', 'SELECT pg_switch_wal()']);
  }
  await cluster.sql(['CHECKPOINT', 'CHECKPOINT']);

  await ledger.record();
  await cluster.archiveAll();
  await life.backUp(dice.pick(['full', 'incremental']));
  const after = await ledger.record();
  await cluster.archiveAll();
  for (const moment of [before, inGap, after]) {
    await restores.copy(dice, aimAt(dice, ledger, moment));
  }
}

/** Commits go on without it, even if an earlier episode has made them wait for it. */
async function stopStream({ stage: { cluster }, streamer }: Life): Promise<void> {
  await streamer.caughtUp();
  await cluster.sql(['ALTER SYSTEM RESET synchronous_standby_names', 'SELECT pg_reload_conf()']);
  await streamer.kill();
  await cluster.waitUntil('NOT EXISTS (SELECT FROM pg_replication_slots WHERE active)');
}
