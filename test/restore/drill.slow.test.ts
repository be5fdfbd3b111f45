import { once } from 'node:events';
import { appendFileSync, readFileSync, readdirSync, writeFileSync } from 'node:fs';
import { createServer, type AddressInfo } from 'node:net';
import { join } from 'node:path';

import { expect, it, onTestFinished } from 'vitest';

import { isProcessAlive } from '#common/processes';

import { frozen, thaw, tripwire } from '../support/faults.js';
import { Site, createTable, expectError, insertRows } from '../support/site.js';

async function drilling(site: Site) {
  const scratch = await site.sandbox.directory(
    `scratch with a name too long for a socket ${'x'.repeat(60)}`,
  );
  const args = (...more: string[]) => [
    'drill',
    '--scratch',
    scratch,
    '--pg-bin',
    site.cluster.pgBin,
    ...more,
  ];
  return { scratch, args };
}

it('recovers a copy that reaches nothing, checks it, and leaves nothing', async () => {
  const site = await Site.create();
  let calls = 0;
  const publisher = createServer((socket) => (calls++, socket.destroy())).listen(0, '127.0.0.1');
  onTestFinished(() => void publisher.close());
  await once(publisher, 'listening');

  await site.sql('ALTER SYSTEM SET max_logical_replication_workers = 0', createTable('t', 3000));
  await site.cluster.stop();
  await site.cluster.start();
  await site.sql(
    `CREATE SUBSCRIPTION s CONNECTION 'host=127.0.0.1 port=${(publisher.address() as AddressInfo).port}' PUBLICATION p WITH (connect = false)`,
    'ALTER SUBSCRIPTION s ENABLE',
    'ALTER SYSTEM RESET max_logical_replication_workers',
  );
  await site.backUp('full');
  await site.sql(
    insertRows('t', 3001, 3100),
    createTable('locked', 1),
    'BEGIN',
    'LOCK locked',
    `PREPARE TRANSACTION 'it''s'`,
  );
  await site.archiveWal();
  const archived = readdirSync(site.cluster.arclogPath);

  const { scratch, args } = await drilling(site);
  const checks = [
    'SELECT count(*) = 3100 FROM t;',
    `SELECT current_setting('archive_mode') = 'off' AND current_setting('listen_addresses') = ''`,
    `SELECT count(*) = 0 FROM pg_stat_activity WHERE backend_type ~ 'logical|archiver|walreceiver'`,
  ];
  const result = await site.json(...args(...checks.map((sql) => `--check-sql=${sql}`)));
  expect(result).toMatchObject({
    checks,
    databases: 1,
    recoverySeconds: expect.closeTo(result.restoreSeconds + result.replaySeconds),
  });
  expect(Math.min(result.tables, result.indexes)).toBeGreaterThan(50);

  for (const [sql, reason] of [
    ['SELECT count(*) = 1 FROM t', 'did not return true'],
    ['SELECT true FROM t WHERE false', 'returns one row'],
    ['SELECT true FROM nothing', 'does not exist'],
  ]) {
    expect(await site.refuses(args('--check-sql', sql), 'DRILL_FAILED', 22)).toContain(reason);
  }
  expect([readdirSync(scratch), readdirSync(site.cluster.arclogPath), calls]).toEqual([
    [],
    archived,
    0,
  ]);
});

it('replays nothing that was archived after its plan', async () => {
  const site = await Site.create();
  await site.backUp('full');
  const { args } = await drilling(site);
  const drill = await frozen(
    site.start(
      args(`--check-sql=SELECT count(*) = 2 FROM pg_tablespace`),
      tripwire('SIGSTOP', 'rename .*pgmuster_drill_hba'),
    ),
  );
  await site.sql(`CREATE TABLESPACE ts LOCATION '${await site.sandbox.directory('ts')}'`);
  await site.backUp('archive');
  // Where the server cannot run this checkout, the restore has copied its WAL instead.
  const [pgdata] = readdirSync(args()[2]).map((name) => join(args()[2], name));
  appendFileSync(
    join(pgdata, 'postgresql.auto.conf'),
    `restore_command = 'cp ${site.cluster.arclogPath}/%f %p'\n`,
  );
  expect(await thaw(drill)).toMatchObject({ code: 0 });
});

it('finds an index that lacks rows, in any database', async () => {
  const site = await Site.create({ initdb: [] });
  const { cluster } = site;
  const database = `host=x 'y\\`;
  await site.sql(`CREATE DATABASE "${database}"`);
  await cluster.sql([createTable('t', 10), 'CHECKPOINT'], database);
  const index = join(
    cluster.pgdata,
    await cluster.value(`SELECT pg_relation_filepath('t_pkey')`, database),
  );
  const stale = readFileSync(index);
  await cluster.sql(insertRows('t', 11, 20), database);
  await cluster.stop();
  writeFileSync(index, stale);
  await cluster.start();
  await site.backUp('full');

  const { args } = await drilling(site);
  expect(await site.refuses(args(), 'DRILL_FAILED', 22)).toMatch(
    /amcheck finds "public.t_pkey" damaged: .*lacks matching index tuple/,
  );
});

it('cleans up after SIGTERM, and the next drill after SIGKILL', async () => {
  const site = await Site.create();
  await site.backUp('full');
  const { scratch, args } = await drilling(site);
  const interrupt = async (signal: NodeJS.Signals) => {
    const drill = site.start(args('--check-sql=SELECT pg_sleep(600) IS NULL'));
    await drill.printed(/amcheck passed/);
    const pid = parseInt(
      readFileSync(join(scratch, readdirSync(scratch)[0], 'postmaster.pid'), 'utf8'),
    );
    return { pid, outcome: await drill.kill(signal) };
  };

  const killed = await interrupt('SIGKILL');
  expect(isProcessAlive(killed.pid)).toBe(true);
  const { pid, outcome } = await interrupt('SIGTERM');
  expectError(outcome, 'INTERRUPTED', 13);
  expect([readdirSync(scratch), isProcessAlive(killed.pid), isProcessAlive(pid)]).toEqual([
    [],
    false,
    false,
  ]);
});
