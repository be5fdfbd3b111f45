import { join } from 'node:path';

import { describe, expect, inject, it } from 'vitest';

import { Child } from '../../sandbox/child.js';
import { Cluster } from '../../sandbox/cluster.js';
import { Fleet } from '../../sandbox/fleet.js';
import { startPgBouncer } from '../../sandbox/pgbouncer.js';
import { waitFor } from '../../sandbox/wait.js';
import { frozen, tripwire } from '../support/faults.js';
import { invitation, startJoined } from '../support/fleet.js';
import { Site, createTable, rowsOf } from '../support/site.js';

const { pgbouncer, debianBin } = inject('parts');

/** One server connection, which nothing resets: whatever a command leaves, the application meets. */
async function pool(site: Site, mode: string, more = {}) {
  const port = await startPgBouncer(site.sandbox, pgbouncer!, site.cluster, {
    pool_mode: mode,
    default_pool_size: '1',
    server_reset_query: '',
    // A command that opens a second connection beside its first then waits for ever.
    query_wait_timeout: '0',
    ...more,
  });
  const { pgBin, pgdata, logFile, arclogPath } = site.cluster;
  const application = new Cluster(pgBin, pgdata, port, logFile, arclogPath);
  const state = () =>
    application.sql(
      `SELECT name, setting FROM pg_settings WHERE source <> 'default' AND name NOT IN ('application_name', 'archive_command')
       UNION ALL SELECT 'prepared', name FROM pg_prepared_statements
       UNION ALL SELECT 'lock', mode FROM pg_locks WHERE locktype = 'advisory'
       UNION ALL SELECT 'transaction', 'open' WHERE now() <> statement_timestamp()
       UNION ALL SELECT 'rows', count(*)::text FROM t`,
    );
  const before = await state();
  const isUnharmed = async () => {
    expect(await state()).toEqual(before);
    await expect(application.sql('SELECT pg_backup_stop(false)')).rejects.toThrow(
      /not in progress/,
    );
  };
  return { env: { PGPORT: String(port), HOME: site.sandbox.root }, isUnharmed };
}

const rescue = (into: string) => ['rescue', '-d', 'postgres', '--table', 't', '--into', into];

describe.skipIf(!pgbouncer)('through PgBouncer', () => {
  it.each(['session', 'transaction'])(
    'in %s mode, all but a stream works, and leaves nothing even when it fails or is killed',
    async (mode) => {
      const site = await Site.create({
        settings: { idle_in_transaction_session_timeout: '5s', statement_timeout: '1h' },
      });
      await site.sql(createTable('t', 5000));
      const { env, isUnharmed } = await pool(site, mode);

      const killed = site.start(['backup', '-b', 'full'], {
        ...env,
        ...tripwire('SIGSTOP', 'storeSlices'),
      });
      await frozen(killed);
      // However long the copy takes, it keeps nothing from being vacuumed or altered.
      expect(
        await site.sql(
          `SELECT backend_xmin, (SELECT count(*)::int FROM pg_locks l WHERE l.pid = a.pid AND relation IS NOT NULL) AS locks
           FROM pg_stat_activity a WHERE application_name = 'pgmuster'`,
        ),
      ).toEqual([{ backend_xmin: null, locks: 0 }]);
      await killed.kill();
      await isUnharmed();

      for (const command of [['backup', '-b', 'full'], ['validate'], ['check'], rescue('saved')]) {
        await site.start(command, env).succeeded();
        await isUnharmed();
      }
      const status = JSON.parse((await site.start(['status', '--json'], env).ended).stdout);
      expect(status.archiver.lastArchived).toMatch(/^0000/);
      await site.refuses(rescue('saved'), 'RESCUE_FAILED', 21, env);
      const xid = await site.cluster.value('WITH gone AS (DELETE FROM t) SELECT txid_current()');
      for (const how of ['--dry-run', '--yes']) {
        await site.start(['revert', '-d', 'postgres', '--xid', xid, how], env).succeeded();
      }
      await site.archiveWal();
      await site.start(['stream', '--drop-slot'], env).succeeded();
      expect(await site.refuses(['stream'], 'UNSUPPORTED_POOLER', 15, env)).toMatch(
        /cannot stream/,
      );
      await isUnharmed();

      const rows = await rowsOf(site.cluster, 't');
      expect(await rowsOf(site.cluster, 'saved.t')).toBe(rows);
      expect(await rowsOf(await site.restoreCopy(), 't')).toBe(rows);
    },
  );

  it.skipIf(!debianBin)("a rescue's file leaves no setting when psql loads it", async () => {
    const site = await Site.create();
    await site.sql(createTable('t', 10), createTable('gone', 10));
    const rows = await rowsOf(site.cluster, 'gone');
    await site.backUp('full');
    const file = site.sandbox.path('gone.sql');
    await site.json('rescue', '-d', 'postgres', '--table', 'gone', '-o', file);
    await site.sql('DROP TABLE gone');

    const { env, isUnharmed } = await pool(site, 'transaction');
    const place = ['-h', '127.0.0.1', '-p', env.PGPORT, '-U', 'postgres', '-d', 'postgres'];
    await new Child(join(debianBin!, 'psql'), [...place, '-X', '-f', file]).succeeded();
    await isUnharmed();
    expect(await rowsOf(site.cluster, 'gone')).toBe(rows);
  });

  it('in statement mode, whatever needs the server is refused by name', async () => {
    const site = await Site.create();
    await site.sql(createTable('t', 10));
    await site.backUp('full');
    const { env, isUnharmed } = await pool(site, 'statement');
    // This one looks for a database "replication", and keeps its client waiting.
    const ignoring = await pool(site, 'session', { ignore_startup_parameters: 'replication' });
    const streaming = site.refuses(['stream'], 'UNSUPPORTED_POOLER', 15, ignoring.env);

    for (const command of [['backup', '-b', 'full'], rescue('saved'), ['stream']]) {
      expect(await site.refuses(command, 'UNSUPPORTED_POOLER', 15, env)).toMatch(/statement mode/);
    }
    expect((await site.start(['check'], env).ended).stdout).toMatch(/pooler.*statement mode/);
    await site.start(['status'], env).ended;
    await isUnharmed();
    expect(await site.statuses()).toEqual(['OK']);

    await streaming;
    await site.refuses(['backup', '-b', 'full'], 'UNSUPPORTED_POOLER', 15, {
      ...ignoring.env,
      PGOPTIONS: '-c work_mem=1MB',
    });
  });

  it('a host joins and is set up, and its agent watches and backs up', async () => {
    const site = await Site.create({ settings: { archive_command: 'true' } });
    const { sandbox, cluster } = site;
    await site.sql(createTable('t', 10));
    const { env, isUnharmed } = await pool(site, 'transaction');
    const fleet = await Fleet.start(sandbox);

    const place = [
      '-D',
      cluster.pgdata,
      '-B',
      site.repository,
      '-h',
      '127.0.0.1',
      '-p',
      env.PGPORT,
    ];
    await Child.pgmuster([
      ...(await invitation(fleet, 'shop', '--agent', 'db-1')),
      ...place,
      '--configure',
      '--config',
      sandbox.path('db-1.yaml'),
    ]).succeeded();
    expect(await cluster.value('SHOW archive_command')).toContain('archive-push');

    const agent = await startJoined(fleet, sandbox, 'db-1');
    await fleet.run('shop/backups', { mode: 'full' });
    await waitFor(
      'the watch to have asked the server',
      async () => (await fleet.get<{ archiver }>('/v1/clusters/shop')).archiver?.lastArchived,
    );
    await agent.kill('SIGTERM');
    await isUnharmed();
  });
});
