import { basename, join } from 'node:path';

import { Child } from '../../sandbox/child.js';
import { reservePort } from '../../sandbox/ports.js';
import { aimAt, chooseMoment, endOfGeneration, endOfWal } from '../aims.js';
import type { Dice } from '../dice.js';
import { closingRows } from '../ledger.js';
import type { Life } from '../life.js';
import { expiry } from '../operations.js';
import { assertRows } from '../rows.js';
import type { Server } from '../server.js';
import { Finding } from '../verdicts.js';

/** The cluster goes through pg_upgrade, and goes on under the same address. */
export async function upgrade(life: Life, dice: Dice): Promise<void> {
  const { stage, ledger, restores } = life;
  const old = await runPgUpgrade(life, dice, dice.chance(30) ? ['--link'] : []);
  const former = old.generation.number;

  // The new generation has no backup yet, and the old one is all that there is.
  await mayExpire(life, dice);
  await restores.copy(dice, endOfGeneration(ledger, former));
  await protect(life, dice);
  await mayExpire(life, dice);
  await life.lastCopies.assertNoneVanished();
  await stage.emptyHost(old);

  await restores.copy(dice, endOfWal(ledger));
  await restoreMomentsOf(life, dice, [former, former, ledger.generation]);
  await refuseOverCluster(life, dice, former);
}

/** The new cluster takes commits, and is perhaps backed up. Then the old one is started again. */
export async function upgradeTakenBack(life: Life, dice: Dice): Promise<void> {
  const { stage, ledger, restores, streamer } = life;
  const old = await runPgUpgrade(life, dice, []);
  const upgraded = stage.cluster;
  const [first, second] = [old.generation.number, upgraded.generation.number];
  if (dice.chance(80)) await protect(life, dice);
  await upgraded.archiveAll();
  await streamer.kill();
  await upgraded.stop(dice.pick(['fast', 'immediate'] as const));

  stage.cluster = old;
  ledger.turnTo(first, true);
  stage.venue.trace(`the upgrade is taken back, to generation ${first}`);
  await old.start();
  await assertRows(old, closingRows(ledger.head), false);
  // Over a connection, nothing else tells the old cluster from a copy of it.
  if (stage.isRemote) await life.perform({ args: ['init', '--after-pg-upgrade'] });
  streamer.keepRunning();
  await life.workload.resumeAfterUpgrade();
  await life.write(dice.fork());
  await old.archiveAll();
  // Until the repository is told, a restore may ask which generation is meant. It must not guess wrong.
  const { head } = ledger;
  const byTime = { moment: head, target: [`--recovery-target-time=${head.time}`], rows: head.rows };
  await restores.copy(dice, { ...dice.pick([byTime, endOfWal(ledger)]), isOwed: stage.isRemote });
  await restores.copy(dice, endOfGeneration(ledger, first));

  if (dice.chance(30)) await life.perform({ args: ['init', '--after-pg-upgrade'] });
  else await life.backUp(dice.pick(['full', 'incremental']));
  await life.write(dice.fork());
  await old.archiveAll();
  await life.lastCopies.assertNoneVanished();
  await stage.emptyHost(upgraded);
  await mayExpire(life, dice);

  await restores.copy(dice, endOfWal(ledger));
  await restores.copy(dice, endOfGeneration(ledger, second));
  await restores.copy(dice, { ...byTime, isOwed: ledger.owes(head) });
  await restoreMomentsOf(life, dice, [first, second]);
  await refuseOverCluster(life, dice, second);
}

/** Afterwards the new cluster runs on the other host, and has a generation. Returns the old one, which is stopped. */
async function runPgUpgrade(life: Life, dice: Dice, options: readonly string[]): Promise<Server> {
  const { stage, ledger, streamer } = life;
  const old = stage.cluster;
  await life.workload.clearForUpgrade();
  const last = await ledger.record();
  const archiving = {
    archive_mode: await old.value('SHOW archive_mode'),
    archive_command: await old.value('SHOW archive_command'),
  };
  // Otherwise the last WAL is left to the shutdown.
  if (stage.isRemote) await old.archiveBacklog();
  await streamer.kill();
  await old.stop('fast');

  const newer = stage.venue.fullBuilds.filter(({ major }) => major > old.generation.major);
  const build = newer.length > 0 ? dice.pick(newer) : old.generation;
  const generation = { ...build, number: stage.generations.length + 1 };
  const host = await stage.otherHost();
  await stage.emptyHost(host);
  const upgraded = await stage.makeCluster(basename(host.home), generation, old.port);
  const port = String(await reservePort());
  await new Child(
    join(upgraded.pgBin, 'pg_upgrade'),
    ['-b', old.pgBin, '-B', upgraded.pgBin, '-d', old.pgdata, '-D', upgraded.pgdata].concat(
      ['-U', 'postgres', '-p', port, '-P', port],
      options,
    ),
    { ...stage.owner, cwd: upgraded.home, env: stage.environment() },
  ).succeeded();
  if (!stage.isRemote) await upgraded.configure(archiving);

  stage.cluster = upgraded;
  stage.membersEver.add(upgraded.home);
  stage.generations.push(generation);
  ledger.turnTo(generation.number, false);
  const step = `${old.generation.major} to ${generation.major}`;
  stage.venue.trace(`pg_upgrade ${options.join(' ')}: ${step}, generation ${generation.number}`);
  stage.venue.count(`upgrades: ${step}`);

  const startsFirst = dice.chance(50) || stage.isRemote;
  if (startsFirst) await upgraded.start();
  if (startsFirst && !stage.isRemote) await assertArchiverWaits(upgraded);
  await life.perform({ args: ['init', '--after-pg-upgrade'] });
  if (!startsFirst) await upgraded.start();

  await assertRows(upgraded, closingRows(last), false);
  streamer.keepRunning();
  await life.workload.resumeAfterUpgrade();
  await life.write(dice.fork(), 2);
  return old;
}

/** Another cluster is never taken for an upgrade unasked. */
async function assertArchiverWaits(upgraded: Server): Promise<void> {
  await upgraded.sql('SELECT txid_current()');
  const hasArchived = await upgraded.archiveAll(true);
  const said = await upgraded.lastWords();
  if (hasArchived || !said.includes('--after-pg-upgrade')) {
    throw new Finding('archive-push does not ask for "init --after-pg-upgrade"', said);
  }
}

/** The cron job may still ask for an INCR, which has nothing to build on. */
async function protect(life: Life, dice: Dice): Promise<void> {
  await life.backUp(dice.pick(['full', 'incremental']));
  await life.perform({ args: ['validate'] });
  await life.write(dice.fork());
  await life.stage.cluster.archiveAll();
}

/** A scheduled retention does not wait for an upgrade to be over. */
async function mayExpire(life: Life, dice: Dice): Promise<void> {
  if (dice.chance(60)) await life.perform(await expiry(dice, life.stage, life.ledger));
}

async function restoreMomentsOf(life: Life, dice: Dice, generations: number[]): Promise<void> {
  const { ledger, restores } = life;
  for (const generation of generations) {
    await restores.copy(dice, aimAt(dice, ledger, chooseMoment(dice, ledger, generation)));
  }
}

/** A moment of another generation must not take the cluster's place, and the attempt must do no harm. */
async function refuseOverCluster(life: Life, dice: Dice, generation: number): Promise<void> {
  const { stage, ledger } = life;
  const { target } = aimAt(dice, ledger, ledger.headOf(generation));
  await life.stopServer(dice);
  const result = await stage.run(['restore', ...target]);
  if (result.outcome === 'done') {
    throw new Finding('another generation is restored over the cluster', result);
  }
  await stage.cluster.start();
  await assertRows(stage.cluster, closingRows(ledger.head), false);
  await ledger.record();
}
