import { afterAll, beforeAll, describe, expect, inject, it } from 'vitest';

import { Sandbox } from '../../sandbox/sandbox.js';
import { waitFor } from '../../sandbox/wait.js';
import { Site, createTable, rowsOf } from '../support/site.js';

const STEPS = `SELECT string_agg(step, ' ' ORDER BY id) FROM steps`;

describe('a history of FULL, INCR and ARCH backups, of which only the repository is left', () => {
  let sandbox: Sandbox;
  let site: Site;
  const at: Record<string, string> = {};

  const step = (name: string) =>
    site.cluster.value(`INSERT INTO steps (step) VALUES ('${name}') RETURNING txid_current()`);
  const stepsAt = async (...args: string[]) => {
    const copy = await site.restoreCopy('--jobs=3', ...args);
    const steps = await copy.value(STEPS);
    await copy.stop('immediate');
    return steps;
  };

  beforeAll(async () => {
    sandbox = await Sandbox.create(inject('root'));
    site = await Site.create({ sandbox });
    await site.sql('CREATE TABLE steps (id serial, step text)', 'CREATE TABLE doomed ()');
    at.beforeBackups = await site.cluster.now();
    at.earlyXid = await step('a');
    at.full = (await site.backUp('full')).id;

    at.xid = await step('b');
    at.time = await site.cluster.now();
    await site.sql(`SELECT pg_create_restore_point('it''s \\ "here"')`);
    await step('c');
    at.lsn = await site.cluster.value('SELECT pg_current_wal_insert_lsn()');

    // Its id is older than the next backup and its commit is newer.
    at.preparedXid = await site.cluster.value([
      'BEGIN',
      `SAVEPOINT s`,
      'DROP TABLE doomed',
      `INSERT INTO steps (step) VALUES ('p')`,
      `PREPARE TRANSACTION 'p'`,
      `SELECT transaction FROM pg_prepared_xacts`,
    ]);
    await step('d');
    at.incremental = (await site.backUp('incremental')).id;

    await site.sql(`COMMIT PREPARED 'p'`);
    await step('e');
    await site.sql(
      'CREATE DATABASE dropped TEMPLATE postgres',
      `SELECT pg_create_restore_point('before the drop')`,
    );
    at.beforeDrop = await site.cluster.now();
    await site.sql('DROP DATABASE dropped');
    at.lastTime = await site.cluster.now();
    await site.backUp('archive');
    await site.destroy();
  });
  afterAll(() => sandbox[Symbol.asyncDispose]());

  it('recovers to the end of WAL', async () => {
    expect(await stepsAt()).toBe('a b c p d e');
  });

  it('recovers to a time, from a backup that precedes it', async () => {
    expect(await stepsAt('--recovery-target-time', at.time)).toBe('a b');
  });

  it('recovers to an idle moment before the last archive backup', async () => {
    expect(await stepsAt('--recovery-target-time', at.lastTime)).toBe('a b c p d e');
  });

  it('recovers to a transaction, with it or without it', async () => {
    expect(await stepsAt('--recovery-target-xid', at.xid)).toBe('a b');
    expect(
      await stepsAt('--recovery-target-xid', at.xid, '--recovery-target-inclusive=false'),
    ).toBe('a');
  });

  it('finds the commit of a prepared transaction', async () => {
    const plan = await site.json('restore', '--check', '--recovery-target-xid', at.preparedXid);
    expect(plan.chain.map(({ id }) => id)).toEqual([at.full, at.incremental]);
    expect(await stepsAt('--recovery-target-xid', at.preparedXid)).toBe('a b c p d');
  });

  it('recovers to an LSN', async () => {
    expect(await stepsAt('--recovery-target-lsn', at.lsn)).toBe('a b c');
  });

  it('recovers to a named point that lies before the newest backup', async () => {
    expect(await stepsAt('--recovery-target-name', `it's \\ "here"`)).toBe('a b');
  });

  it.each(['name', 'time'])(
    'recovers a database to a %s just before it was dropped',
    async (kind) => {
      const value = kind === 'name' ? 'before the drop' : at.beforeDrop;
      const copy = await site.restoreCopy(`--recovery-target-${kind}=${value}`);
      expect(await copy.value(STEPS, 'dropped')).toBe('a b c p d e');
    },
  );

  it('recovers to the end of a chosen backup', async () => {
    expect(await stepsAt('--from-backup', at.full, '--recovery-target=immediate')).toBe('a');
  });

  it('pauses at the target unless told otherwise', async () => {
    const copy = await site.restoreFiles('--recovery-target-time', at.time);
    await site.start(['restore', '-D', copy.pgdata, '--recovery-target-time', at.time]).succeeded();
    await copy.start();
    await copy.waitUntil('pg_is_wal_replay_paused()');
    expect(await copy.value(STEPS)).toBe('a b');
  });

  it('refuses a target that recovery would not reach, and says what can be reached', async () => {
    const refused = (flag: string, value: string, code: string) =>
      site.refuses(['restore', flag, value], code, 21);

    expect(await refused('--recovery-target-time', at.beforeBackups, 'NO_USABLE_BACKUP')).toMatch(
      /earliest point/,
    );
    expect(await refused('--recovery-target-time', '2999-01-01', 'TARGET_UNREACHABLE')).toMatch(
      /in the future[^]*lastCommit: 2\d{3}-[^]*time zone/,
    );
    await refused('--recovery-target-xid', at.earlyXid, 'TARGET_UNREACHABLE');
    await refused('--recovery-target-name', 'no such point', 'TARGET_UNREACHABLE');
    await refused('--recovery-target-lsn', 'FF/0', 'TARGET_UNREACHABLE');
    await refused('--recovery-target-timeline', '7', 'TIMELINE_NOT_FOUND');
    await refused('--from-backup', '2001-01-01 00:00:00', 'NO_USABLE_BACKUP');
  });
});

describe('the moment before a DROP on a quiet server', () => {
  it('can be read while the recovery pauses, also right after a backup', async () => {
    const site = await Site.create();
    await site.sql(createTable('first', 100), createTable('second', 200));
    const rows = [await rowsOf(site.cluster, 'first'), await rowsOf(site.cluster, 'second')];
    await site.backUp('full');
    const time = await site.cluster.now();
    await site.sql('DROP TABLE first');
    const xid = await site.cluster.value([
      'BEGIN',
      'DROP TABLE second',
      'CREATE TABLE x AS SELECT txid_current() AS id',
      'COMMIT',
      'TABLE x',
    ]);
    await site.backUp('archive');

    for (const [i, table, target] of [
      [0, 'first', ['--recovery-target-time', time]],
      [1, 'second', ['--recovery-target-xid', xid, '--recovery-target-inclusive=false']],
    ] as const) {
      const copy = await site.beside();
      await site.start(['restore', '-D', copy.pgdata, ...target]).succeeded();
      await copy.start();
      await copy.waitUntil('pg_is_wal_replay_paused()');
      expect(
        await copy.value(`SELECT count(*) FROM pg_locks WHERE mode = 'AccessExclusiveLock'`),
      ).toBe('0');
      expect(await rowsOf(copy, table)).toBe(rows[i]);
      await copy.stop('immediate');
    }
  });
});

describe('the moment before a DROP DATABASE that is slow to commit', () => {
  it.each([
    ['off', 'another commit'],
    ['pglz', 'a crash'],
  ])('has the database, with wal_compression %s, though %s comes first', async (packing, event) => {
    const site = await Site.create();
    const { cluster } = site;
    await site.sql(`ALTER SYSTEM SET wal_compression = ${packing}`, 'SELECT pg_reload_conf()');
    await site.sql(createTable('t', 100), 'CREATE DATABASE doomed TEMPLATE postgres');
    await site.backUp('full');

    await using blocker = await cluster.connect();
    await using dropper = await cluster.connect();
    for (const client of [blocker, dropper]) client.on('error', () => {});

    await site.sql('CHECKPOINT');
    const time = await cluster.now();
    await blocker.query('BEGIN; LOCK pg_tablespace');
    const dropping = dropper.query('DROP DATABASE doomed').catch(() => {});
    await waitFor('the database to be marked invalid', async () => {
      const marked = `SELECT FROM pg_database WHERE datconnlimit = -2
                      AND EXISTS (SELECT FROM pg_locks WHERE NOT granted)`;
      return (await blocker.query(marked)).rowCount === 1;
    });

    if (event === 'a crash') await cluster.stop('immediate');
    else await blocker.query('COMMIT');
    await dropping;

    await site.restoreInPlace('--recovery-target-time', time);
    expect(await cluster.value('SELECT current_database()', 'doomed')).toBe('doomed');
  });
});
