/** The server's own backup, without a server around it: what is stored, and what comes back. */
import {
  mkdirSync,
  readFileSync,
  readdirSync,
  rmSync,
  statSync,
  symlinkSync,
  truncateSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';

import { sql } from 'kysely';
import { afterAll, beforeAll, expect, inject, it, onTestFinished } from 'vitest';

import { Database } from '#api/database/database';
import { MIGRATIONS } from '#api/database/migrations';
import { CopyStore } from '#api/self-backup/copy-store';
import { rehearseRecovery } from '#api/self-backup/recover-server';
import { describeFindings } from '#api/self-backup/recovery-report';
import { findSource, recover } from '#api/self-backup/recovery';
import { Saver } from '#api/self-backup/saver';
import { Succession } from '#api/self-backup/succession';
import { TABLES } from '#api/self-backup/tables';
import { HOUR } from '#common/units';
import { encodeDocument } from '#repository/document';
import { locationAt, openStore } from '#storage/open-store';
import { migrateQueue, openQueueConnection } from '#workflows/queue-connection';

import { Cluster } from '../../sandbox/cluster.js';
import { Sandbox } from '../../sandbox/sandbox.js';
import { waitFor } from '../../sandbox/wait.js';
import { filesUnder, flipByte, snapshot } from '../support/faults.js';

const SAVED = [...TABLES].flatMap(([name, { as }]) => (as === 'left out' ? [] : name));

let sandbox: Sandbox;
let cluster: Cluster;
let count = 0;

beforeAll(async () => {
  sandbox = await Sandbox.create(inject('root'));
  cluster = await Cluster.create(sandbox, inject('pgBin'), 'database', {
    template: inject('template'),
    settings: { archive_mode: 'off', fsync: 'off' },
  });
});
afterAll(() => sandbox[Symbol.asyncDispose]());

async function newServer(place = sandbox.path(`self-${count}`), settings: string[] = []) {
  const name = `server_${count++}`;
  await cluster.sql([
    `CREATE DATABASE ${name} TEMPLATE postgres`,
    ...settings.map((setting) => `ALTER DATABASE ${name} SET ${setting}`),
  ]);
  const database = await Database.open(`postgres://postgres@127.0.0.1:${cluster.port}/${name}`);
  onTestFinished(() => database.destroy());
  const store = new CopyStore(openStore(locationAt(place)), 'a passphrase');
  const saver = new Saver(database, store, () => {});
  const run = (...statements: string[]) => cluster.sql(statements, name);
  const files = (folder: string) =>
    readdirSync(join(place, `server-${folder}`))
      .sort()
      .map((file) => join(place, `server-${folder}`, file));

  return {
    place,
    database,
    store,
    saver,
    run,
    files,
    /** Gives the code of the error that it has noted, if any. */
    async save(historyDelay = 0) {
      await saver.saveIfDue(historyDelay);
      return (await run(`SELECT error->>'code' AS code FROM pgmuster.self_backup`))[0].code;
    },
    recover: async (migrations = MIGRATIONS) =>
      (await recover(database, store, await findSource(store), migrations))!,
    /** Every row that a recovery must bring back as it was. */
    async rows() {
      const selects = SAVED.map(
        (table) => `SELECT '${table} ' || t::text AS line FROM pgmuster.${table} t`,
      );
      const rows = await run(
        `SET DateStyle = ISO`,
        `SET TimeZone = UTC`,
        `SET extra_float_digits = 3`,
        `${selects.join(' UNION ALL ')} ORDER BY 1`,
      );
      return rows.map(({ line }) => line);
    },
  };
}

/** Its URL. The servers' databases are made from "postgres", so that one must stay as it is. */
async function queueDatabase() {
  const name = `queue_${count++}`;
  await cluster.sql(`CREATE DATABASE ${name} TEMPLATE postgres`);
  return `postgres://postgres@127.0.0.1:${cluster.port}/${name}`;
}

const audit = (rows: number) =>
  `INSERT INTO pgmuster.audit (actor, address, method, path, body)
   SELECT 'secret actor', '', 'POST', '/' || n, '{}' FROM generate_series(1, ${rows}) AS n`;

const policy = (name: string) => `INSERT INTO pgmuster.policies VALUES ('${name}', '{}')`;

const workflows = (rows: number) => [
  `INSERT INTO pgmuster.workflows (id, kind, labels, started_by, request, graph, limited, admitted, state, steps, finished_at)
   SELECT gen_random_uuid(), 'drill', '{}', 'x', '{}', '[]', false, true, 'succeeded', '[]', now() FROM generate_series(1, ${rows})`,
  `INSERT INTO pgmuster.workflow_logs (workflow_id, line) SELECT id, '{}' FROM pgmuster.workflows ORDER BY sequence`,
];

it('has a decision for every table, and hears of each change to history', async () => {
  const { run } = await newServer();
  const tables = await run(
    `SELECT relname AS name, (SELECT count(*)::int FROM pg_trigger WHERE tgrelid = c.oid AND tgname ~ '^note_') AS triggers
       FROM pg_class c WHERE relnamespace = 'pgmuster'::regnamespace AND relkind IN ('r', 'p') AND relname !~ '^kysely_'`,
  );
  expect(Object.fromEntries(tables.map(({ name, triggers }) => [name, triggers]))).toEqual(
    Object.fromEntries([...TABLES].map(([name, { as }]) => [name, as === 'history' ? 3 : 0])),
  );
});

it('brings every value back exactly, whatever the settings of either database, and stores none in the clear', async () => {
  const lost = await newServer(undefined, [`TimeZone = 'Asia/Kolkata'`, 'extra_float_digits = -3']);
  await lost.run(
    audit(2500),
    ...workflows(3),
    String.raw`INSERT INTO pgmuster.policies VALUES ('odd', '{"b": 1,  "a": "\u0000 ü \\ \" '' 😀", "n": 12345678901234567890}')`,
    String.raw`INSERT INTO pgmuster.agents VALUES ('db-1', E'a\nb\\N', '', now(), true, '{"a,b",NULL,"NULL"}', 1767225600123.4567)`,
    `INSERT INTO pgmuster.clusters (name, agent, role, labels, problem, archiver) VALUES ('shop', 'db-1', 'primary', '{}', 'null', 'null')`,
    `UPDATE pgmuster.limits SET fleet = 7`,
    `INSERT INTO pgmuster.secrets VALUES ('server-key', 'key')`,
    `INSERT INTO pgmuster.tokens VALUES ('hash', 'ci', 'viewer', '{"env": "prod"}')`,
    `INSERT INTO pgmuster.groups VALUES ('/staff/dba', 'admin', '{"env": "prod"}')`,
    `INSERT INTO pgmuster.enrolments VALUES ('db-1', 'key', '{"env": "prod"}', '{shop}', true)`,
    `INSERT INTO pgmuster.invites VALUES ('hash', 'ci', NULL, 'shop', '{}', now(), 'db-1')`,
    `INSERT INTO pgmuster.schedules VALUES ('odd', 'drill', '0 2 * * *', 'UTC', 'epoch', now() - interval '9 days')`,
    `INSERT INTO pgmuster.repositories VALUES ('shop', now() - interval '2 days', now() - interval '1 day')`,
    `INSERT INTO pgmuster.catalogs VALUES ('shop', '[]', NULL, 1e15, 1, 'db-1', '{"fullSeconds": 3}')`,
    `INSERT INTO pgmuster.backups VALUES ('shop', '20260304T020000Z', 'full', 'OK', 0.1, '{}')`,
    `INSERT INTO pgmuster.alerts VALUES ('shop', 'NO_SCHEDULE', '{"env": "prod"}')`,
    `INSERT INTO pgmuster.webhooks VALUES ('chat', 'url', 'json', 'secret', 'refused')`,
    `INSERT INTO pgmuster.deliveries (webhook, event, is_parked) VALUES ('chat', '{}', true)`,
    `INSERT INTO pgmuster.retirements VALUES ('shop', now(), 'ci', 'sold')`,
    `INSERT INTO pgmuster.label_changes VALUES ('shop', '{"env": null}')`,
    `INSERT INTO pgmuster.chronicle_clusters VALUES ('shop', '{}', 'missed', '15m', NULL, 901, 'epoch', now())`,
    `INSERT INTO pgmuster.chronicle_spans VALUES (DEFAULT, 'shop', 'met', '15m', NULL, NULL, 'epoch', now())`,
    `INSERT INTO pgmuster.chronicle_backups VALUES (DEFAULT, 'shop', 'id', 'full', 'OK', now(), NULL, 1e15, NULL, true)`,
    `INSERT INTO pgmuster.chronicle_runs VALUES (DEFAULT, gen_random_uuid(), 2, 'shop', 'drill', 'drill', 'succeeded', 'ci', 'db-1', 'epoch', now(), NULL, NULL, 41.3)`,
    `INSERT INTO pgmuster.chronicle_usage VALUES (DEFAULT, 'shop', '', '2026-03-04', now(), 1e15, 2, 3)`,
  );
  expect(new Set((await lost.rows()).map((line) => line.split(' ')[0]))).toEqual(new Set(SAVED));
  expect(await lost.save()).toBeNull();
  for (const file of filesUnder(lost.place)) {
    expect(readFileSync(file, 'latin1')).not.toMatch(/secret actor|shop/);
  }

  const heir = await newServer(lost.place, [`TimeZone = 'America/Lima'`]);
  await heir.recover();
  // That is the one value that a recovery moves on.
  const resetTick = `UPDATE pgmuster.schedules SET fired_at = 'epoch'`;
  await heir.run(resetTick);
  expect(await heir.rows()).toEqual(await lost.rows());
  await heir.run(audit(1));
  expect(await heir.run('SELECT max(sequence)::int FROM pgmuster.audit')).toEqual([{ max: 2501 }]);

  // The recovered server is lost in its turn.
  expect(await heir.save()).toBeNull();
  const next = await newServer(lost.place);
  await next.recover();
  await next.run(resetTick);
  expect(await next.recover()).toBeUndefined();
  expect(await next.rows()).toEqual(await heir.rows());
  expect(await next.save()).toBeNull();
  for (const server of [lost, heir]) {
    await server.run(policy('too late'));
    expect(await server.save()).toBe('CONFLICT');
  }
});

it('writes only the parts that have changed, and keeps only so many copies', async () => {
  const server = await newServer();
  await server.run(audit(9000), ...workflows(2100));
  await server.save();
  const written = async (...statements: string[]) => {
    const inodes = () => server.files('parts').map((file) => statSync(file).ino);
    const before = inodes();
    await server.run(...statements);
    expect(await server.save()).toBeNull();
    return inodes().filter((inode) => !before.includes(inode)).length;
  };

  expect(await written('SELECT')).toBe(0);
  expect(server.files('copies')).toHaveLength(1);
  expect(await written(policy('new'))).toBe(0);
  expect(await written(audit(1))).toBe(1);
  expect(await written('UPDATE pgmuster.audit SET status = 200 WHERE sequence = 4000')).toBe(1);
  expect(await written('DELETE FROM pgmuster.audit WHERE sequence < 2100')).toBe(1);
  // Its log goes with it.
  expect(await written('DELETE FROM pgmuster.workflows WHERE sequence = 5')).toBe(2);

  for (let i = 0; i < 14; i++) await written(audit(1));
  expect(server.files('copies')).toHaveLength(10);
  // Of audit three and ten versions of the last; of the workflows and of their logs two each.
  expect(server.files('parts')).toHaveLength(17);

  const heir = await newServer(server.place);
  expect((await heir.recover()).losses.size).toBe(0);
  expect(await heir.rows()).toEqual(await server.rows());
});

it('saves a change to the state at once, while history and heartbeats wait', async () => {
  const server = await newServer();
  await server.run(`INSERT INTO pgmuster.agents VALUES ('db-1', '', '', now())`);
  await server.save();
  const isSavedAtOnce = async (statement: string) => {
    const before = server.files('copies').length;
    await server.run(statement);
    await server.save(HOUR);
    return server.files('copies').length > before;
  };

  for (const statement of [audit(1), 'UPDATE pgmuster.agents SET last_seen_at = now()']) {
    expect(await isSavedAtOnce(statement), statement).toBe(false);
  }
  for (const statement of [
    `INSERT INTO pgmuster.tokens VALUES ('hash', 'ci', 'viewer', '{}')`,
    'UPDATE pgmuster.tokens SET revoked_at = now()',
    policy('new'),
    `INSERT INTO pgmuster.enrolments VALUES ('db-2', 'key', '{}', '{}', true)`,
    'DELETE FROM pgmuster.agents',
    `INSERT INTO pgmuster.webhooks VALUES ('chat', 'url', 'json', 'secret')`,
    `INSERT INTO pgmuster.alerts VALUES ('shop', 'NO_SCHEDULE')`,
    'UPDATE pgmuster.limits SET per_host = 1',
    // Nothing has changed, but the store has not been tried for long.
    `UPDATE pgmuster.self_backup SET saved_at = now() - interval '11 minutes'`,
  ]) {
    expect(await isSavedAtOnce(statement), statement).toBe(true);
  }

  // History waits for less than a minute.
  await server.run(
    audit(1),
    `UPDATE pgmuster.self_backup SET saved_at = now() - interval '50 seconds'`,
  );
  await server.saver.saveIfDue();
  expect(await server.run('SELECT FROM pgmuster.unsaved_parts')).toEqual([]);
});

it('makes no copy of a database that a later version has migrated meanwhile', async () => {
  const server = await newServer();
  await server.save();
  const checkedAt = () => server.run('SELECT checked_at::text FROM pgmuster.self_backup');
  const before = [snapshot(server.place), await checkedAt()];
  await server.run(
    `INSERT INTO pgmuster.kysely_migration VALUES ('9999-later', '')`,
    policy('new'),
  );
  await server.save();
  expect([snapshot(server.place), await checkedAt()]).toEqual(before);
});

it('leaves no more behind after many failed first copies than after one', async () => {
  const server = await newServer();
  await server.run(audit(10));
  mkdirSync(server.place);
  symlinkSync(join(server.place, 'nowhere'), join(server.place, 'server-copies'));
  for (let i = 0; i < 3; i++) expect(await server.save()).toBe('IO_ERROR');
  expect(server.files('parts')).toHaveLength(1);
});

it('saves a change that commits after a later one has been saved', async () => {
  const server = await newServer();
  await server.save();
  await server.database.transaction().execute(async (slow) => {
    await sql.raw(audit(1)).execute(slow);
    await server.run(audit(1));
    await server.save();
  });
  await server.save();

  const heir = await newServer(server.place);
  await heir.recover();
  expect(await heir.run('SELECT count(*)::int FROM pgmuster.audit')).toEqual([{ count: 2 }]);
});

it('takes a copy through later migrations, and refuses one from after its own by name', async () => {
  const lost = await newServer();
  await lost.run(policy('old'));
  await lost.save();

  const heir = await newServer(lost.place);
  const statements = `
    ALTER TABLE pgmuster.policies RENAME spec TO rules;
    ALTER TABLE pgmuster.policies ADD shout text;
    UPDATE pgmuster.policies SET shout = upper(name);
    ALTER TABLE pgmuster.policies ALTER shout SET NOT NULL`;
  const later = { up: (db) => sql.raw(statements).execute(db) as Promise<never> };
  await later.up(heir.database);
  await heir.recover({ ...MIGRATIONS, '9999-later': later });
  expect(await heir.run('SELECT * FROM pgmuster.policies')).toEqual([
    { name: 'old', rules: {}, shout: 'OLD' },
  ]);

  const { copy } = await findSource(lost.store);
  const migrations = [...copy.migrations, '9999-later'];
  await lost.store.create(2, { ...copy, version: '9.0.0', migrations }, copy.keys);
  await expect(findSource(lost.store)).rejects.toMatchObject({
    code: 'FORMAT_TOO_NEW',
    message: expect.stringMatching(/9\.0\.0.*9999-later/),
  });

  writeFileSync(lost.files('copies')[1], encodeDocument({ format: 2 }));
  await expect(findSource(lost.store)).rejects.toMatchObject({ code: 'FORMAT_TOO_NEW' });
  await lost.run(policy('new'));
  expect(await lost.save()).toBe('FORMAT_TOO_NEW');
});

it('passes over damaged copies and parts, and names what is lost', async () => {
  const lost = await newServer();
  await lost.run(...workflows(2100));
  for (const name of ['first', 'second', 'third']) {
    await lost.run(policy(name));
    await lost.save();
  }
  const [first, second, third] = lost.files('copies');
  truncateSync(third, 300);
  flipByte(second, 400);
  const { tables } = (await findSource(lost.store)).copy;
  const part = tables.find(({ name }) => name === 'workflows')!.parts[1];
  flipByte(join(lost.place, 'server-parts', part.name), 10);

  let rehearsed = '';
  await expect(rehearseRecovery(lost.store, (text) => (rehearsed = text))).rejects.toMatchObject({
    code: 'CORRUPT_DATA',
  });
  expect(rehearsed).toMatch(/damaged, in 2 file[^]*101 row\(s\) of workflows are lost/);

  const heir = await newServer(lost.place);
  expect(describeFindings(await heir.recover(), 'recovered')).toMatch(
    /policies: 1,.*workflows: 1999,[^]*in 2 file[^]*101 row\(s\) of workflows[^]*101 row\(s\) of workflow_logs/,
  );
  expect(await heir.run('SELECT name FROM pgmuster.policies')).toEqual([{ name: 'first' }]);

  truncateSync(first, 0);
  await expect(findSource(lost.store)).rejects.toMatchObject({ code: 'CORRUPT_DATA' });
  const before = snapshot(lost.place);
  expect(await (await newServer(lost.place)).save()).toBe('CORRUPT_DATA');
  expect(snapshot(lost.place)).toEqual(before);
});

it('mends the parts that are removed or damaged while it runs', async () => {
  const server = await newServer();
  await server.run(audit(5000));
  await server.save();
  const [removed, damaged] = server.files('parts');
  rmSync(removed);
  flipByte(damaged, 10);
  for (const name of ['one', 'for each', 'part']) {
    await server.run(policy(name));
    await server.save();
  }

  const heir = await newServer(server.place);
  expect((await heir.recover()).losses.size).toBe(0);
  expect(await heir.rows()).toEqual(await server.rows());
});

it('lets only one of two servers in a place, and a recovered one take it over', async () => {
  const one = await newServer();
  const two = await newServer(one.place);
  await Promise.all([one.run(policy('one')), two.run(policy('two'))]);
  const codes = await Promise.all([one.save(), two.save()]);
  expect(new Set(codes)).toEqual(new Set([null, 'CONFLICT']));
  const [winner, loser] = codes[0] === null ? [one, two] : [two, one];

  const before = snapshot(one.place);
  for (let i = 0; i < 25; i++) expect(await loser.save()).toBe('CONFLICT');
  expect(snapshot(one.place)).toEqual(before);
  await expect(loser.recover()).rejects.toMatchObject({ code: 'CONFLICT' });
  expect(await loser.run('SELECT FROM pgmuster.policies')).toHaveLength(1);

  const heir = await newServer(one.place);
  await heir.recover();
  await winner.run(policy('after the recovery'));
  expect([await winner.save(), await heir.save()]).toEqual([null, null]);
  await winner.run(policy('too late'));
  expect(await winner.save()).toBe('CONFLICT');
});

it.each(['earlier', 'later'])(
  'keeps the later of two servers that were recovered from one copy, if the %s starts first',
  async (first) => {
    const lost = await newServer();
    await lost.save();
    const [earlier, later] = [await newServer(lost.place), await newServer(lost.place)];
    await earlier.recover();
    await later.recover();
    expect([await earlier.save(), await later.save()]).toEqual([null, 'CONFLICT']);

    const url = await queueDatabase();
    await migrateQueue(url);
    await using queue = await openQueueConnection(url);
    await using running = new AsyncDisposableStack();
    const signals = new Map<object, AbortSignal>();
    for (const server of first === 'earlier' ? [earlier, later] : [later, earlier]) {
      const { database } = server;
      const row = await database.selectFrom('selfBackup').selectAll().executeTakeFirstOrThrow();
      const succession = running.use(new Succession(queue, database, row));
      signals.set(server, succession.signal);
      await succession.start().catch(() => {});
    }

    await waitFor('the end of the earlier', () => signals.get(earlier)!.aborted);
    expect(signals.get(earlier)!.reason).toMatchObject({ code: 'SERVER_REPLACED' });
    expect([await later.save(), signals.get(later)!.aborted]).toEqual([null, false]);
  },
);

it('leaves nothing to run by itself: no open workflow, no due run and no missed tick', async () => {
  const lost = await newServer();
  await lost.run(
    policy('shop'),
    `INSERT INTO pgmuster.schedules VALUES ('shop', 'full', '0 2 * * *', 'UTC', now() - interval '2 days')`,
    `INSERT INTO pgmuster.due_runs VALUES ('shop', 'full', 'shop', now(), now())`,
    ...workflows(3),
    `UPDATE pgmuster.workflows SET finished_at = NULL, state = 'running', steps = '[{"state": "running"}]' WHERE sequence = 2`,
    `UPDATE pgmuster.workflows SET finished_at = NULL, state = 'running', outcome = 'succeeded' WHERE sequence = 3`,
  );
  await lost.save();

  const heir = await newServer(lost.place);
  expect((await heir.recover()).closed).toHaveLength(1);
  expect(
    await heir.run(`
      SELECT state, steps->0->'error'->>'code' AS code FROM pgmuster.workflows WHERE finished_at IS NOT NULL ORDER BY sequence`),
  ).toEqual([
    { state: 'succeeded', code: null },
    { state: 'failed', code: 'SERVER_LOST' },
    { state: 'succeeded', code: null },
  ]);
  expect(await heir.run('SELECT FROM pgmuster.due_runs')).toEqual([]);
  expect(
    await heir.run(`SELECT FROM pgmuster.schedules WHERE fired_at > now() - interval '1 hour'`),
  ).toHaveLength(1);
});

it('leaves the database as it was when the store fails during a recovery', async () => {
  const lost = await newServer();
  await lost.run(audit(10), policy('kept'));
  await lost.save();
  const heir = await newServer(lost.place);
  const [source, before] = [await findSource(heir.store), await heir.rows()];
  rmSync(lost.place, { recursive: true });

  await expect(recover(heir.database, heir.store, source)).rejects.toThrow('does not exist');
  expect(await heir.rows()).toEqual(before);
});
