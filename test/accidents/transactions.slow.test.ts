import { renameSync } from 'node:fs';

import { expect, it } from 'vitest';

import { DatabaseTables } from '#engine/events/names';
import { findTransactions } from '#engine/events/transactions';
import { openOperation } from '#engine/operation';

import { Site, createTable } from '../support/site.js';

async function find(site: Site, which) {
  const surroundings = { log() {}, signal: new AbortController().signal };
  await using op = await openOperation({ backupPath: site.repository }, surroundings);
  return await findTransactions(op, { which }, async (replica, commit) => {
    const counts: string[] = [];
    for (const { kind, database, filenode, rows } of commit.counts) {
      const tables = await DatabaseTables.of(replica, database);
      const table = await tables.ownerOf(filenode, commit.changes);
      counts.push(`${kind} ${String(table?.name)} ${rows}`);
    }
    const { xid, isOlder, subtransactions } = commit;
    return { xid, isOlder, parts: subtransactions.length, counts: counts.sort() };
  });
}

it('finds transactions by id and by time, however small, from a backup that is early enough', async () => {
  const site = await Site.create();
  await site.sql(
    createTable('t', 100),
    `CREATE TABLE p (id int, day int) PARTITION BY LIST (day);
     CREATE TABLE p1 PARTITION OF p FOR VALUES IN (1); CREATE TABLE p2 PARTITION OF p FOR VALUES IN (2)`,
  );
  await using client = await site.cluster.connect();
  await using long = await site.cluster.connect();
  const xidOf = async (one) => Number((await one.query('SELECT txid_current() AS x')).rows[0].x);
  const run = async (sql: string, end = 'COMMIT') => {
    await client.query('BEGIN');
    const xid = await xidOf(client);
    await client.query(`${sql}; ${end}`);
    return xid;
  };

  const tooEarly = await run('DELETE FROM t WHERE id = 100');
  await site.backUp('full');
  const inserted = await run(`COPY p FROM PROGRAM 'printf "1,1\\n2,1\\n3,1\\n"' (FORMAT csv)`);
  await long.query('BEGIN; DELETE FROM t WHERE id <= 2');
  const spanning = await xidOf(long);
  await site.archiveWal();
  await site.sql('SELECT txid_current()');
  const lost = await site.archiveWal();
  await site.backUp('full');
  const since = Date.parse(await site.cluster.now());
  const moved = await run('UPDATE p SET day = 2 WHERE id <= 2');
  const undone = await run('DELETE FROM p', 'ROLLBACK');
  const nested = await run(`SAVEPOINT a; DELETE FROM t WHERE id = 50; RELEASE a;
    SAVEPOINT b; DELETE FROM p; ROLLBACK TO b; INSERT INTO p VALUES (9, 2)`);
  await long.query('DELETE FROM t WHERE id = 3; COMMIT');
  // It fills the index, which leaves all of these out.
  await site.json('events');

  const all = [
    { xid: inserted, isOlder: false, parts: 0, counts: ['insert p1 3'] },
    { xid: moved, isOlder: false, parts: 0, counts: ['update p1 2', 'update p2 0'] },
    { xid: nested, isOlder: false, parts: 2, counts: ['delete t 1', 'insert p2 1'] },
    { xid: spanning, isOlder: false, parts: 0, counts: ['delete t 3'] },
  ];
  const byIds = await find(site, { xids: [spanning, nested, moved, inserted + 2 ** 32] });
  expect(byIds).toMatchObject({ found: all, warnings: [] });
  expect((await find(site, { since })).found).toEqual(all.slice(1));
  expect((await find(site, { xids: [moved] })).first).toBeGreaterThan(byIds.first);

  for (const [xid, message] of [
    [undone, 'was rolled back'],
    [nested + 1, `is a subtransaction of transaction ${nested}`],
    [tooEarly, 'has no commit'],
    [nested + 1000, 'has no commit'],
  ] as const) {
    await expect(find(site, { xids: [xid] })).rejects.toMatchObject({
      code: 'NOT_AT_TARGET',
      message: expect.stringContaining(message),
    });
  }

  await client.end();
  await long.end();
  await site.backUp('archive');
  await site.destroy();
  renameSync(site.storedSegment(lost), site.sandbox.path('lost'));
  expect((await find(site, { xids: [spanning] })).found).toEqual([
    { xid: spanning, isOlder: true, parts: 0, counts: ['delete t 1'] },
  ]);
  await expect(find(site, { xids: [inserted, moved] })).rejects.toMatchObject({ code: 'WAL_GAP' });
});
