import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { expect, inject, onTestFailed } from 'vitest';

import { Cluster } from '../../sandbox/cluster.js';
import { waitFor } from '../../sandbox/wait.js';
import { Site, createTable, insertRows, rowsOf, testSandbox, type SiteOptions } from './site.js';

/** It has only REPLICATION, and may connect to no database. */
export const ROLE = 'courier';

/** A cluster with archive_mode off, of which the commands know only a host, a port and a role. */
export class RemoteSite extends Site {
  static override async create(options: SiteOptions = {}) {
    const sandbox = options.sandbox ?? (await testSandbox());
    const name = options.name ?? 'main';
    const cluster = await Cluster.create(sandbox, options.pgBin ?? inject('pgBin'), name, {
      initdb: ['--wal-segsize=1', ...(options.initdb ?? [])],
      template: (options.initdb ?? options.pgBin) ? undefined : inject('template'),
      settings: {
        fsync: 'off',
        autovacuum: 'off',
        shared_buffers: '32MB',
        archive_mode: 'off',
        ...options.settings,
      },
    });
    const hba = join(cluster.pgdata, 'pg_hba.conf');
    writeFileSync(hba, `host all ${ROLE} all reject\n${readFileSync(hba, 'utf8')}`);
    await cluster.sql([`CREATE ROLE ${ROLE} LOGIN REPLICATION`, 'SELECT pg_reload_conf()']);

    const repository = options.repository ?? sandbox.path(name, 'repository');
    const site = new RemoteSite(sandbox, cluster, repository, options.env);
    await site.start(['init', ...(options.init ?? [])]).succeeded();
    return site;
  }

  override get env() {
    // pg_rman.ini has the connection of the first server, so another is named on the command line.
    return { ...super.env, PGDATA: '', PGUSER: ROLE, PGMUSTER_REMOTE: 'true' };
  }

  override start(args: string[], env = {}) {
    const connects = ['backup', 'stream', 'status', 'check'].includes(args[0]);
    return super.start(connects ? [...args, '-p', String(this.cluster.port)] : args, env);
  }

  override on(cluster: Cluster) {
    return new RemoteSite(this.sandbox, cluster, this.repository);
  }

  async stream(...args: string[]) {
    const stream = this.start(['stream', ...args]);
    onTestFailed(() => console.log(stream.stderr));
    await stream.printed(/streaming timeline/);
    return stream;
  }

  /** Waits until the stream has told the server that all WAL so far is stored. */
  async streamed() {
    const lsn = await this.cluster.value(
      'SELECT CASE WHEN pg_is_in_recovery() THEN pg_last_wal_replay_lsn() ELSE pg_current_wal_flush_lsn() END',
    );
    await this.cluster.waitUntil(
      `EXISTS (SELECT FROM pg_replication_slots WHERE slot_name = 'pgmuster' AND restart_lsn >= '${lsn}')`,
    );
  }

  async slots() {
    return (await this.sql('SELECT slot_name FROM pg_replication_slots')).map(
      (row) => row.slot_name,
    );
  }

  /** Each as "severity CODE". */
  async reasons() {
    const { stdout, stderr } = await this.run('status', '--json');
    expect(stdout, stderr).not.toBe('');
    return JSON.parse(stdout).reasons.map(({ severity, code }) => `${severity} ${code}`);
  }

  /** Finishes so many segments, and lets the server remove those that no slot keeps. */
  async passSegments(count: number) {
    for (let i = 0; i < count; i++) {
      await this.sql('SELECT txid_current()', 'SELECT pg_switch_wal()');
    }
    await this.sql('CHECKPOINT', 'CHECKPOINT');
  }
}

/** Waits until a standby has replayed all that its primary has flushed. */
export async function caughtUp(standby: Cluster, primary: Cluster) {
  const lsn = await primary.value('SELECT pg_current_wal_flush_lsn()');
  await standby.waitUntil(`pg_last_wal_replay_lsn() >= '${lsn}'`);
}

/**
 * A FULL with its own WAL and a tablespace, a stream that is away while an INCR is taken, and a restore
 * of the last commit. Returns the tablespace's location.
 */
export async function liveRemotely(site: RemoteSite, hasSummaries: boolean) {
  const space = await site.sandbox.directory('space');
  await site.sql(
    `CREATE TABLESPACE far LOCATION '${space}'`,
    createTable('t', 50_000),
    createTable('far', 1000, 'TABLESPACE far'),
    'VACUUM FREEZE',
  );
  const full = await site.backUp('full');
  const first = await site.stream();
  await site.streamed();
  await first.kill();

  await site.sql(`UPDATE t SET note = 'new' WHERE id % 20000 = 0`, insertRows('far', 1001, 1100));
  await site.passSegments(3);
  const incremental = await site.backUp('incremental');
  expect(incremental.storedBytes).toBeLessThan(full.storedBytes / 10);
  expect(incremental.readDataBytes < full.readDataBytes / 5).toBe(hasSummaries);

  await site.stream();
  await site.sql(insertRows('t', 100_001, 100_100));
  await site.streamed();
  await waitFor('health', async () => (await site.reasons()).length === 0);
  const moved = await site.sandbox.directory('moved');
  const copy = await site.restoreCopy('--from-backup', incremental.id, '-T', `${space}=${moved}`);
  for (const table of ['t', 'far']) {
    expect(await rowsOf(copy, table)).toBe(await rowsOf(site.cluster, table));
  }
  await copy.stop('immediate');
  return space;
}
