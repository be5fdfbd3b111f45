import { expect, it } from 'vitest';

import { Site } from '../support/site.js';

async function warningsOf(site: Site, ...args: string[]): Promise<string> {
  return (await site.json('restore', '--check', ...args)).warnings.join('\n');
}

it('names the slots, publications and subscriptions that a restore affects', async () => {
  const site = await Site.pushing({ settings: { wal_level: 'logical' } });
  const subscribe = (name: string) =>
    `CREATE SUBSCRIPTION ${name} CONNECTION 'dbname=none' PUBLICATION p WITH (connect = false, slot_name = NONE)`;
  await site.sql(subscribe('dropped'));
  await site.sql('DROP SUBSCRIPTION dropped');
  await site.backUp('full');
  const elsewhere = ['-D', (await site.beside()).pgdata];
  expect(await warningsOf(site)).not.toMatch(/slot|subscri/);

  await site.sql(subscribe('backed_up'), 'CREATE PUBLICATION orders');
  await site.backUp('incremental');
  await site.sql(subscribe('later'));
  await site.sql(
    `SELECT pg_create_logical_replication_slot('feed', 'pgoutput')`,
    `SELECT pg_create_physical_replication_slot(name) FROM unnest('{one,pgmuster}'::name[]) name`,
    'CHECKPOINT',
  );

  const inPlace = await warningsOf(site);
  expect(inPlace).toContain('physical replication slots will be gone: "one".');
  expect(inPlace).toContain('logical replication slots will be gone: "feed".');
  expect(inPlace).toContain(`"pgmuster" of pgmuster's stream`);
  expect(inPlace).toContain('the subscriptions "backed_up", "later", and');

  const onBareHost = await warningsOf(site, ...elsewhere);
  expect(onBareHost).toContain('the publications "orders", and');
  expect(onBareHost).toContain('the subscriptions "backed_up", and');
  expect(await warningsOf(site, ...elsewhere, '--copy')).not.toMatch(/slot|subscri/);
});

it("lists a restore point's namesakes on both sides of a backup, and takes the first backup's last second", async () => {
  const site = await Site.pushing();
  const mark = (name: string) => site.sql(`SELECT pg_create_restore_point('${name}')`);
  const first = await site.backUp('full');
  await mark('release');
  await site.backUp('incremental');
  for (const name of ['release', 'once', 'release']) await mark(name);
  await site.archiveWal();

  expect(await warningsOf(site, '--recovery-target-name=once')).not.toContain('restore points');
  const plan = await site.json('restore', '--check', '--recovery-target-name=release');
  const warning = plan.warnings.find((line: string) => line.startsWith('3 restore points'));
  expect(warning).toMatch(new RegExp(`stops at ${plan.wal.stopLsn} .*NOT the latest`));
  const latest = /--recovery-target-lsn (\S+)\.$/.exec(warning)![1]!;
  const aimed = await site.json('restore', '--check', '--recovery-target-lsn', latest);
  expect(aimed.wal.stopLsn).toBe(latest);

  const { stderr } = await site.run('restore', '--check', '--recovery-target-time=2001-01-01');
  const second = `${/can be restored is (.{19})/.exec(stderr)![1]} Etc/UTC`;
  const early = await site.json('restore', '--check', '--recovery-target-time', second);
  expect(early.chain.map(({ id }: { id: string }) => id)).toEqual([first.id]);
});

it("restores one database beside another's prepared transaction, and keeps its own", async () => {
  const site = await Site.pushing();
  await site.sql('CREATE DATABASE ledger TEMPLATE postgres', 'CREATE TABLE t AS SELECT 1 n');
  await site.backUp('full');
  await site.cluster.sql(['BEGIN', 'CREATE ROLE payer', `PREPARE TRANSACTION 'other'`], 'ledger');
  await site.sql('BEGIN', 'INSERT INTO t VALUES (2)', `PREPARE TRANSACTION 'own'`);
  await site.archiveWal();

  const copy = await site.beside();
  await site.json('restore', '--copy', '-D', copy.pgdata, '--only-database', 'postgres');
  await copy.start();
  expect(await copy.value(`SELECT string_agg(gid, ' ') FROM pg_prepared_xacts`)).toBe('own');
  expect(await copy.value(`SELECT count(*) FROM pg_roles WHERE rolname = 'payer'`)).toBe('0');
  expect(await copy.value([`COMMIT PREPARED 'own'`, 'SELECT sum(n) FROM t'])).toBe('3');
});
