import { readFileSync, readdirSync, rmSync, truncateSync } from 'node:fs';
import { join } from 'node:path';

import { expect, it } from 'vitest';

import { waitFor } from '../../sandbox/wait.js';
import { flipByte } from '../support/faults.js';
import { Site, createTable, insertRows, rowsOf } from '../support/site.js';
import { startStream, streamed } from '../support/stream.js';

it('stores the unfinished segment, which everything reads, and reports damage in it as a gap', async () => {
  const site = await Site.create();
  await site.sql(createTable('t', 1500));
  await site.backUp('full');
  const stream = await startStream(site);
  const pieces = join(site.repository, 'stream');

  await site.sql(insertRows('t', 1501, 1510));
  await streamed(site);
  const finished = await site.archiveWal();
  await site.sql(insertRows('t', 1511, 1520));
  await streamed(site);
  await waitFor('its pieces to go', () => !readdirSync(pieces).includes(finished));
  expect(readFileSync(site.storedSegment(finished)).length).toBeGreaterThan(0);

  const status = await site.json('status');
  expect(status).toMatchObject({ status: 'ok', archiver: { stream: { state: 'streaming' } } });
  expect(status.secondsAtRisk).toBeLessThanOrEqual(3);
  expect((await site.run('status', '--slot=mistyped')).stdout).toMatch(
    /^WARNING: the stream is not running, and has no slot "mistyped"/,
  );
  expect((await site.run('check', '--slot=mistyped')).stdout).toContain(
    '"mistyped" does not exist',
  );
  const findings = await site.json('check');
  expect(findings.find(({ name }) => name === 'stream').message).toContain(
    'max_slot_wal_keep_size is unlimited',
  );

  const rows = await rowsOf(site.cluster, 't');
  const early = await site.cluster.value('SELECT pg_current_wal_insert_lsn()');
  await site.sql('CREATE TABLE later ()');
  await streamed(site);
  await site.sql('DELETE FROM t WHERE id > 100');
  const end = await site.cluster.value('SELECT pg_current_wal_flush_lsn()');
  await streamed(site);
  expect((await stream.kill('SIGTERM')).code).toBe(0);
  await site.cluster.waitUntil('NOT (SELECT active FROM pg_replication_slots)');
  expect((await site.run('status')).stdout).toMatch(/^WARNING: the stream is not running/);
  expect(await site.json('stream', '--drop-slot')).toEqual({ slot: 'pgmuster', removed: true });
  await site.destroy();

  const [{ windows }] = await site.json('show', 'windows');
  expect(parseInt(windows[0].to.lsn.slice(2), 16)).toBeGreaterThanOrEqual(
    parseInt(end.slice(2), 16),
  );
  const [{ xid, rows: deleted }] = await site.json('events');
  expect(deleted).toBe(1420);
  const file = site.sandbox.path('main', 'dump.sql');
  const rescued = await site.json(
    'rescue',
    '-d',
    'postgres',
    '--table',
    't',
    '--before',
    String(xid),
    '-o',
    file,
  );
  expect(rescued.tables[0].rows).toBe(1520);
  await site.json('drill', '--check-sql', 'SELECT count(*) = 100 FROM t');
  await site.json('validate');

  const [segment] = readdirSync(pieces);
  const log = join(pieces, segment, readdirSync(join(pieces, segment))[0]);
  const lastByte = Number(readFileSync(log).readBigInt64LE(0)) - 1;
  const restore = ['restore', '--check'];
  flipByte(log, lastByte);
  expect(await site.refuses(restore, 'WAL_GAP', 22)).toContain(segment);
  await site.refuses(['validate'], 'WAL_GAP', 22);
  expect((await site.run('events')).stderr).toContain(`${segment} is damaged`);
  expect(await rowsOf(await site.restoreCopy('--recovery-target-lsn', early), 't')).toBe(rows);
  truncateSync(log, lastByte - 10);
  await site.refuses(restore, 'WAL_GAP', 22);
  rmSync(join(pieces, segment), { recursive: true });
  expect(await site.refuses(restore, 'CORRUPT_DATA', 22)).toContain('first streamed piece');
});
