import { spawnSync } from 'node:child_process';
import { appendFileSync, existsSync, globSync, writeFileSync } from 'node:fs';
import { userInfo } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';

import { expect, it } from 'vitest';

import { Cluster } from '../../sandbox/cluster.js';
import { reservePort } from '../../sandbox/ports.js';
import { waitFor } from '../../sandbox/wait.js';
import { rowsOf } from '../support/site.js';
import { Host, lacksDebian } from './host.js';
import { Reader } from './reader.js';

const lacksBackRest = spawnSync('pgbackrest', ['version']).status !== 0;

interface Moment {
  time: string;
  rows: string;
}

/** Commits one order after another, and holds still only while a moment is noted. */
async function startOrders(host: Host) {
  const client = await host.cluster.connect('shop');
  let turn: Promise<unknown> = Promise.resolve();
  let [count, isOn] = [0, true];
  const inTurn = <T>(work: () => Promise<T>) => (turn = turn.then(work)) as Promise<T>;
  const writing = (async () => {
    for (; isOn; count++) {
      await inTurn(() => client.query('INSERT INTO orders (customer) VALUES (1)'));
      await sleep(20);
    }
  })();

  return {
    /** A moment with a commit right after it, so that a recovery can stop there. */
    async moment(): Promise<Moment> {
      const moment = await inTurn(async () => ({
        rows: await rowsOf(host.cluster, 'orders', 'shop'),
        time: await host.cluster.now(),
      }));
      const before = count;
      await waitFor('more orders', () => count > before + 1);
      return moment;
    },
    async [Symbol.asyncDispose]() {
      isOn = false;
      await writing;
      await client.end();
    },
  };
}

/** A host whose cluster archives with pgBackRest, and has a full backup there. */
async function hostWithBackRest() {
  const host = await Host.withShop();
  const { sandbox, cluster } = host;
  const [home, config] = [await sandbox.directory('backrest'), sandbox.path('pgbackrest.conf')];
  writeFileSync(
    config,
    `[global]
     repo1-path=${home}/repo
     repo1-retention-full=2
     repo1-bundle=y
     lock-path=${home}/lock
     spool-path=${home}/spool
     log-path=${home}
     log-level-file=off
     compress-type=lz4
     start-fast=y
     [main]
     pg1-path=${cluster.pgdata}
     pg1-port=${cluster.port}
     pg1-socket-path=${host.env.PGHOST}
     pg1-user=postgres\n`.replaceAll(/^ +/gm, ''),
  );
  host.names.set('pgbackrest --stanza=main', `pgbackrest --config=${config} --stanza=main`);
  host.names.set('-o postgres', `-o ${sandbox.owner?.uid ?? userInfo().uid}`);

  const fetched = `${home}/fetched`;
  appendFileSync(
    host.real('/etc/postgresql/15/main/postgresql.conf'),
    host.real(`archive_mode = on
      archive_command = 'pgbackrest --stanza=main archive-push %p'
      restore_command = 'touch ${fetched}; pgbackrest --stanza=main archive-get %f %p'\n`),
  );
  await host.run('pg_ctlcluster 15 main restart', { asRoot: true });
  await host.run('pgbackrest --stanza=main stanza-create && pgbackrest --stanza=main backup');
  const archived = () => globSync('repo/archive/main/*/**/0*', { cwd: home }).sort();
  return { host, fetched, archived };
}

/** Restores a copy with one of the tools, lets it open and write, and gives the rows that it had. */
async function rowsAt(host: Host, tool: 'pgBackRest' | 'pgmuster', { time }: Moment) {
  const port = await reservePort();
  const pgdata = host.sandbox.path('srv', String(port));
  const copy = new Cluster(
    host.cluster.pgBin,
    pgdata,
    port,
    host.sandbox.path('home/copy.log'),
    '',
  );
  if (tool === 'pgmuster') {
    await host.run(`pgmuster restore -D ${pgdata} --copy --copy-port ${port} --start \\
      --recovery-target-action promote --recovery-target-time '${time}'`);
  } else {
    // Debian keeps the settings outside the data directory, where pgBackRest does not look.
    await host.run(`
      pgbackrest --stanza=main restore --pg1-path=${pgdata} --archive-mode=off --type=time \\
        --target='${time}' --target-action=promote
      echo "unix_socket_directories = ''" > ${pgdata}/postgresql.conf
      echo 'host all all 127.0.0.1/32 trust' > ${pgdata}/pg_hba.conf`);
    await copy.start();
  }
  await copy.waitUntil('NOT pg_is_in_recovery()');
  const rows = await rowsOf(copy, 'orders', 'shop');
  expect(await copy.value('SHOW archive_mode')).toBe('off');
  await copy.sql(['CREATE TABLE of_the_copy ()', 'SELECT pg_switch_wal()']);
  await copy.stop();
  return rows;
}

it.skipIf(lacksDebian() || lacksBackRest)(
  'moves a cluster from pgBackRest, and leaves no moment that neither tool restores',
  { timeout: 600_000 },
  async () => {
    const { host, fetched, archived } = await hostWithBackRest();
    const guide = new Reader(host, 'docs/switching.md');
    await using orders = await startOrders(host);

    await guide.follow('Make a repository');
    await guide.follow('Run beside it, by the stream', /^pgmuster backup/);
    const beforeOurs = await orders.moment();
    await guide.follow('Run beside it, by the stream');
    expect(await host.cluster.value('SHOW archive_command')).not.toContain('pgmuster archive-push');
    const byStream = await orders.moment();

    await guide.follow('Or by a command that calls both', /--drop-slot/);
    await guide.interrupt();
    await guide.follow('Or by a command that calls both');
    await host.archiveWal();
    await guide.follow('Prove that it restores');
    const byCommand = await orders.moment();

    await guide.follow('Drop the old tool', /^pgbackrest .* stop/);
    const theirs = archived();
    const afterTheirs = await orders.moment();
    await host.archiveWal();

    // Each tool replays without a break from its one backup to its last moment here, and the two spans overlap.
    for (const moment of [beforeOurs, byStream, byCommand]) {
      expect(await rowsAt(host, 'pgBackRest', moment), moment.time).toBe(moment.rows);
    }
    for (const moment of [byStream, byCommand, afterTheirs]) {
      expect(await rowsAt(host, 'pgmuster', moment), moment.time).toBe(moment.rows);
    }
    await expect(rowsAt(host, 'pgmuster', beforeOurs)).rejects.toThrow(/NO_USABLE_BACKUP/);
    expect(await host.run('pgmuster show windows')).toMatch(/^timeline 1\n +window [^\n]*\n$/);

    expect(theirs.length).toBeGreaterThan(5);
    expect(archived()).toEqual(theirs);
    expect(existsSync(fetched)).toBe(false);

    await guide.follow('Drop the old tool');
    expect(archived()).toEqual([]);
    expect(await host.run('pgmuster status')).toMatch(/^OK/);
    guide.finish();
  },
);
