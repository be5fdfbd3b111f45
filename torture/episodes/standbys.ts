import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';

import { waitFor } from '../../sandbox/wait.js';
import { endOfWal } from '../aims.js';
import type { Dice } from '../dice.js';
import { closingRows } from '../ledger.js';
import type { Life } from '../life.js';
import { assertRows } from '../rows.js';
import type { Server } from '../server.js';
import { Finding } from '../verdicts.js';

/** The primary stops cleanly, and its standby takes over. */
export async function switchover(life: Life, dice: Dice): Promise<void> {
  const standby = await standbyThatFollows(life, dice);
  await life.stage.cluster.stop('fast');
  await promote(standby);
  await goOnWith(life, dice, standby);
}

/** The primary dies. Its standby has all its commits. */
export async function failover(life: Life, dice: Dice): Promise<void> {
  const standby = await standbyThatFollows(life, dice);
  await life.stage.cluster.archiveBacklog();
  await life.stage.cluster.kill();
  await promote(standby);
  await goOnWith(life, dice, standby);
}

/** The primary takes commits after its standby was promoted, and dies then. Those commits are lost. */
export async function splitBrain(life: Life, dice: Dice): Promise<void> {
  const { stage, ledger } = life;
  const standby = await standbyThatFollows(life, dice);
  await stage.cluster.archiveBacklog();
  await promote(standby);

  const { head } = ledger;
  ledger.isProtected = false;
  await life.write(dice.fork());
  if (dice.chance(50)) await stage.cluster.archiveAll();
  await stage.cluster.kill();
  ledger.isProtected = true;
  ledger.isContested = true;
  ledger.goOnFrom(head, true);

  await goOnWith(life, dice, standby);
  await life.backUp('incremental');
}

/** Somebody tries things on a promoted standby or a restored copy, which archives into the repository. */
export async function strayClone(life: Life, dice: Dice): Promise<void> {
  const { stage, ledger, restores } = life;
  let clone: Server;
  if (dice.chance(50)) {
    clone = await standbyThatFollows(life, dice);
    await promote(clone);
  } else {
    await stage.cluster.archiveAll();
    clone = await stage.otherHost();
    await stage.emptyHost(clone);
    const aim = restores.chooseOwnAim(dice);
    if (!(await restores.restore(dice, aim, [`--pgdata=${clone.pgdata}`]))) return;
    await restores.check(clone, aim);
    // In a member's directory and without --copy, that is how the cluster itself is restored.
    ledger.isContested ||= stage.membersEver.has(clone.home);
  }
  await clone.sql(['UPDATE ledger.beat SET n = -1000', 'CREATE TABLE stray AS SELECT 1 AS id']);
  await clone.archiveAll();
  await clone.stop('immediate');

  await life.write(dice.fork());
  await stage.cluster.archiveAll();
  await restores.copy(dice, endOfWal(ledger));
  if (ledger.isContested) await life.backUp('incremental');
}

/** The cluster comes back as a standby and is promoted, which begins a timeline with no restore. */
export async function promotion(life: Life, dice: Dice): Promise<void> {
  const { cluster } = life.stage;
  if (life.stage.isRemote) await cluster.archiveBacklog(life.ledger.damaged);
  await cluster.stop(dice.pick(['fast', 'immediate'] as const));
  await writeFile(join(cluster.pgdata, 'standby.signal'), '');
  // Without a restore_command it could take the number of a clone's timeline, or of an undone one.
  await cluster.start({
    restore_command: life.stage.restoreCommand,
    recovery_target_timeline: 'current',
  });
  await promote(cluster);
  await life.ledger.record();
}

/** Builds a standby from the repository, perhaps over a former primary, and perhaps backs it up. */
export async function standbyThatFollows(life: Life, dice: Dice): Promise<Server> {
  const standby = await life.stage.otherHost();
  if (dice.chance(40)) await life.stage.emptyHost(standby);
  await rebuildAsStandby(life, dice, standby);
  return standby;
}

export async function rebuildAsStandby(life: Life, dice: Dice, standby: Server): Promise<void> {
  const { stage } = life;
  const { cluster } = stage;
  await cluster.archiveBacklog();
  const result = await stage.run([
    'restore',
    '--standby',
    `--pgdata=${standby.pgdata}`,
    `--primary-conninfo=host=127.0.0.1 port=${cluster.port} user=postgres`,
    ...(dice.chance(50) ? ['--delta'] : []),
  ]);
  if (result.outcome !== 'done') throw new Finding('a standby is refused', result);
  await standby.start();
  await life.write(dice.fork());
  await caughtUp(standby, cluster);

  if (dice.chance(40)) {
    await life.perform({
      args: [
        'backup',
        `--backup-mode=${dice.pick(['full', 'incremental', 'incremental'])}`,
        '--full-backup-on-error',
        ...(stage.isRemote
          ? [`--port=${standby.port}`]
          : [
              `--pgdata=${standby.pgdata}`,
              '--standby-host=127.0.0.1',
              `--standby-port=${standby.port}`,
            ]),
      ],
    });
    stage.membersEver.add(standby.home);
    stage.venue.count('backups of a standby');
    await life.write(dice.fork());
    await caughtUp(standby, cluster);
  }
}

async function caughtUp(standby: Server, primary: Server): Promise<void> {
  const beat = 'SELECT n FROM ledger.beat';
  const [lsn, n] = [
    await primary.value('SELECT pg_current_wal_flush_lsn()'),
    await primary.value(beat),
  ];
  const query = `SELECT pg_last_wal_replay_lsn() >= '${lsn}' AND (${beat}) = ${n}`;
  await waitFor('the standby', async () => (await standby.value(query)) === 'true').catch(
    async () => {
      throw new Finding('a standby does not follow its primary', await standby.lastWords());
    },
  );
}

export async function promote(standby: Server): Promise<void> {
  await standby.sql('SELECT pg_promote(false)');
  await standby.opened();
}

export async function goOnWith(life: Life, dice: Dice, heir: Server): Promise<void> {
  const { stage, ledger } = life;
  await life.streamer.kill();
  stage.cluster = heir;
  stage.membersEver.add(heir.home);
  stage.venue.trace(`${heir.home} is the primary`);
  await life.fleet?.followPrimary();

  await assertRows(heir, closingRows(ledger.head), true);
  stage.venue.count('restores');
  stage.venue.count('restores that took over as the primary');
  await ledger.record();
  life.streamer.keepRunning();
  await life.write(dice.fork());
  await heir.archiveAll();
  await life.restores.copy(dice, endOfWal(ledger));
}
