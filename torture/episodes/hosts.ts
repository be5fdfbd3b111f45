import { rename } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';

import { Child } from '../../sandbox/child.js';
import { waitFor } from '../../sandbox/wait.js';
import { aimAt, endOfWal } from '../aims.js';
import type { Dice } from '../dice.js';
import type { Life } from '../life.js';
import { Finding } from '../verdicts.js';

/** The host's volumes go back to a snapshot, and its server may take commits before anyone notices. */
export async function rollBack(life: Life, dice: Dice): Promise<void> {
  const { stage, ledger, streamer } = life;
  const { cluster } = stage;
  const snapshot = `${cluster.home}.snapshot`;
  await life.stopServer(dice);
  await new Child('cp', ['-a', cluster.home, snapshot]).succeeded();
  await cluster.start();
  await life.write(dice.fork());
  if (dice.chance(50)) await life.backUp('incremental');
  await life.write(dice.fork());
  await cluster.archiveAll();

  await streamer.kill();
  await cluster.stop('immediate');
  await stage.remove(cluster.home);
  await rename(snapshot, cluster.home);
  if (dice.chance(70)) {
    await cluster.start();
    if (dice.chance(70)) await cluster.sql('UPDATE ledger.beat SET n = -1000');
    if (dice.chance(50)) await cluster.archiveAll(true);
    await life.stopServer(dice);
  }
  await stage.sync();
  await life.restores.inPlace(dice, endOfWal(ledger), dice.pick([[], ['--delta']]));
}

/** The data volume is lost. Where pg_wal has a volume of its own, that has the last commits. */
export async function loseDataVolume(life: Life, dice: Dice): Promise<void> {
  const { stage } = life;
  const { cluster } = stage;
  await life.write(dice.fork());
  const hasVolume = (await new Child('test', ['-L', `${cluster.pgdata}/pg_wal`]).ended).code === 0;
  if (hasVolume) stage.venue.count('WAL volumes that outlive their data');
  // A restore cannot tell that the volume is the cluster's, if no backup has seen the host's files.
  if (!hasVolume || stage.isRemote) await cluster.archiveAll();

  await life.streamer.kill();
  await cluster.kill();
  await stage.remove(cluster.pgdata);
  // Nor can it tell whose the tablespaces' files are. It refuses to replace them, so a person removes them.
  if (stage.isRemote && stage.traits.tablespaces !== 'inside') await stage.emptyHost(cluster);
  await life.restores.inPlace(dice, endOfWal(life.ledger));
}

/** The whole host is lost in the middle of commits, each of which waited for the stream. */
export async function loseStreamingHost(life: Life, dice: Dice): Promise<void> {
  const { stage, ledger, streamer } = life;
  const { cluster } = stage;
  await cluster.archiveBacklog();
  await streamer.caughtUp();
  await cluster.sql([
    'DELETE FROM ledger.commits',
    `ALTER SYSTEM SET synchronous_standby_names = 'pgmuster'`,
    'SELECT pg_reload_conf()',
  ]);
  await cluster.waitUntil(`EXISTS (SELECT FROM pg_stat_replication WHERE sync_state = 'sync')`);
  await life.write(dice.fork());

  let acknowledged = 0;
  const writer = (async (): Promise<never> => {
    await using client = await cluster.connect();
    for (;;) {
      await client.query(`INSERT INTO ledger.commits VALUES ($1, repeat('x', 1900))`, [
        acknowledged + 1,
      ]);
      acknowledged++;
    }
  })().catch(() => {});
  for (let kills = dice.below(3); ; kills--) {
    const goal = acknowledged + dice.upTo(300);
    await waitFor('commits', () => acknowledged >= goal);
    await sleep(dice.below(20));
    await streamer.kill();
    if (kills === 0) break;
    streamer.keepRunning();
  }
  await cluster.kill();
  await writer;
  if (stage.canLosePower) await stage.cutPower();
  await stage.emptyHost(cluster);
  stage.venue.trace(`the host is lost after ${acknowledged} acknowledged commits`);

  await life.restores.inPlace(dice, endOfWal(ledger));
  const found = await cluster.value(
    `SELECT count(*) FROM ledger.commits WHERE id <= ${acknowledged}`,
  );
  if (Number(found) !== acknowledged) {
    throw new Finding('WRONG ROWS', `commits: expected ${acknowledged}, found ${found}`);
  }
}

/** A bulk load under wal_level = minimal, whose rows are in no WAL. */
export async function minimalWal(life: Life, dice: Dice): Promise<void> {
  const { stage, ledger, restores } = life;
  const { cluster } = stage;
  await cluster.archiveAll();
  await life.streamer.kill();
  if (stage.traits.streams) {
    await cluster.waitUntil('NOT EXISTS (SELECT FROM pg_replication_slots WHERE active)');
    await life.perform({ args: ['stream', '--drop-slot'] });
  }

  await life.stopServer(dice);
  ledger.isProtected = false;
  ledger.hasGap = true;
  await cluster.start({
    wal_level: 'minimal',
    archive_mode: 'off',
    max_wal_senders: '0',
    ...(stage.traits.summaries && { summarize_wal: 'off' }),
    ...(cluster.generation.major >= 13 && { wal_skip_threshold: '0' }),
  });
  await life.workload.bulkLoad(dice);
  await life.workload.change(dice);
  await life.stopServer(dice);
  await cluster.start();
  await ledger.record();
  await cluster.archiveAll();
  await restores.copy(dice, endOfWal(ledger));

  await life.backUp(dice.pick(['full', 'incremental']));
  const after = await ledger.record();
  await cluster.archiveAll();
  await restores.copy(dice, aimAt(dice, ledger, after));
}

/** The clock is set wrong by weeks, or right again. No time comes twice. */
export async function clockJump(life: Life, dice: Dice): Promise<void> {
  const { stage } = life;
  await life.streamer.kill();
  await life.stopServer(dice);
  stage.clockError = stage.clockError === 0 ? dice.pick([-1, 1]) * (10 + dice.below(400)) : 0;
  stage.venue.trace(`the clock is off by ${stage.clockError} days`);
  await stage.cluster.start();
  await life.write(dice.fork());
  if (dice.chance(60)) await life.backUp(dice.pick(['full', 'incremental']));
}
