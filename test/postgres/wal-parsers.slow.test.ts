// Real WAL is damaged, its checksums are made right again, and all that reads it is run in this thread.
import { mkdtempSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { zstdCompressSync } from 'node:zlib';

import fc from 'fast-check';
import { afterAll, afterEach, beforeAll, expect, inject, it, vi } from 'vitest';

import { hasContent } from '#catalog/backup-record';
import { digestSegments } from '#engine/events/digest-segments.task';
import { findEvents } from '#engine/events/events';
import { openOperation } from '#engine/operation';
import { filterSegments } from '#engine/partial/filter-segments.task';
import { scanSegments } from '#engine/wal/scan-segments.task';
import { parseReplicationMessage } from '#postgres/client/replication-messages';
import { crc32c } from '#postgres/cluster/crc32c';
import { overwriteRecord } from '#postgres/wal/blank-record';
import { dropStepOf } from '#postgres/wal/database-drop';
import { pageOf } from '#postgres/wal/page-image';
import { RECORD_HEADER_SIZE, readBody, relationOffset } from '#postgres/wal/record-body';
import { KINDS, kindOf } from '#postgres/wal/record-kinds';
import { transactionEnd } from '#postgres/wal/transaction-end';
import { countCommits, describeCommits } from '#postgres/wal/wal-commits';
import { parseSegmentName } from '#postgres/wal/wal-name';
import { WalReader } from '#postgres/wal/wal-reader';
import { effectOf } from '#postgres/wal/wal-record';
import type { Repository } from '#repository/repository';

import { damagedBytes, refusedUnless, survivesDamage, survivesEach } from '../support/damage.js';
import { unpack } from '../support/fixtures.js';

const SEGMENT_SIZE = 2 ** 20;

let root: string;
let op;
let worker;
let truth;
/** Of each kind of record and each catalog, the last one that lies within a segment. */
const samples = new Map();

beforeAll(async () => {
  root = mkdtempSync(join(inject('root'), 'parsers-'));
  unpack('format-1-additions', root);
  const surroundings = { log() {}, signal: new AbortController().signal };
  const { repository, ...rest } = await openOperation(
    { backupPath: join(root, 'directory') },
    surroundings,
  );
  worker = { repository, segmentBuffer: Buffer.alloc(SEGMENT_SIZE + 4096) };
  const pool = { size: 1, warmUp() {}, run: (_, request) => digestSegments(worker, request) };
  op = { ...rest, repository, pool };
  truth = await findEvents(op, { since: 0 });
  expect(truth.events).toHaveLength(3);

  const [full] = (await repository.records.load()).backups.filter(hasContent);
  for (const name of await repository.wal.list('archived')) {
    if (name.length !== 24) continue;
    const { number } = parseSegmentName(name, SEGMENT_SIZE);
    const { bytes: segment } = (await repository.wal.read('archived', name))!;
    for (const { lsn, position, endPosition, bytes } of new WalReader(SEGMENT_SIZE).read(
      segment,
      number,
    )) {
      if (lsn < full.wal.start || endPosition > (number + 1) * SEGMENT_SIZE) continue;
      const relation = relationOffset(bytes, 17);
      const isOfClasses = relation > 0 && bytes.readUInt32LE(relation + 8) === 1259;
      const kind = `${name.slice(0, 8)} ${kindOf(bytes)} ${isOfClasses} ${bytes.length > 2000}`;
      samples.set(kind, { name, number, segment, position, lsn, bytes: Buffer.from(bytes) });
    }
  }
  expect(samples.size).toBeGreaterThan(15);
});
afterEach(() => void vi.restoreAllMocks());
afterAll(() => rmSync(root, { recursive: true }));

const KNOWN_KINDS = Object.values(KINDS);

/** A sample with a damaged body of the same length. One in three claims to be of another kind. */
const damagedRecord = () =>
  fc.constantFrom(...samples.values()).chain((sample) => {
    const body = sample.bytes.subarray(RECORD_HEADER_SIZE);
    const otherKind = fc.oneof(
      fc.constant(undefined),
      fc.constant(undefined),
      fc.constantFrom(...KNOWN_KINDS),
    );
    return fc
      .tuple(damagedBytes(Buffer.concat([body, Buffer.of(0)]), 100), otherKind)
      .map(([damaged, kind]) => {
        const bytes = Buffer.concat(
          [sample.bytes.subarray(0, RECORD_HEADER_SIZE), damaged],
          sample.bytes.length,
        );
        if (kind !== undefined) bytes.writeUInt16LE(kind, 16);
        bytes.writeUInt32LE(
          crc32c(bytes.subarray(0, 20), crc32c(bytes.subarray(RECORD_HEADER_SIZE))),
          20,
        );
        return { sample: () => sample, bytes };
      });
  });

/** Has the repository hand out the record's segment with that record in it. */
function plant({ sample, bytes }) {
  const { name, number, segment, position } = sample();
  const planted = Buffer.from(segment);
  overwriteRecord([planted], position - number * SEGMENT_SIZE, bytes);

  vi.restoreAllMocks();
  const { wal, events } = op.repository as Repository;
  const read = wal.read.bind(wal);
  vi.spyOn(wal, 'read').mockImplementation(async (origin, wanted, ...rest) =>
    wanted === name
      ? { name, bytes: Buffer.from(planted), writtenAt: 0 }
      : read(origin, wanted, ...rest),
  );
  vi.spyOn(events, 'read').mockResolvedValue(undefined);
  vi.spyOn(events, 'write').mockResolvedValue(undefined);
  return { planted, number, sources: [{ name, origin: 'archived' as const }] };
}

it('the parts of a record, in the layouts of the oldest and the newest major', () =>
  survivesEach(
    fc.tuple(damagedRecord(), fc.constantFrom(12, 17, 19)),
    ([{ bytes }, major]) => {
      const record = { lsn: 1n, bytes } as never;
      if (effectOf(record, major) === 'drops') dropStepOf(record, major);
      if (bytes[17] === 1) transactionEnd(record, major);
      readBody(record, major, ({ blocks }) => blocks.map(({ image }) => image && pageOf(image)));
    },
    3000,
  ));

it('a record in the search for events', () =>
  survivesEach(
    damagedRecord(),
    async (damaged) => {
      plant(damaged);
      const { warnings } = await findEvents(op, { since: 0 });
      refusedUnless(warnings.length === 0);
    },
    200,
  ));

it('a record in the plan of a restore, and in the count of an undo', () =>
  survivesEach(damagedRecord(), async (damaged) => {
    const { planted, number, sources } = plant(damaged);
    const point = { kind: 'xid', xid: 3 } as const;
    await scanSegments(worker, {
      sources,
      firstNumber: number,
      count: 1,
      from: 0n,
      point,
      until: null,
    });
    describeCommits(await countCommits([planted] as never, 0n));
  }));

it('a record in the WAL that is filtered for a rescue', () =>
  survivesEach(
    damagedRecord(),
    async (damaged) => {
      const { number, sources } = plant(damaged);
      const selection = { databases: new Set([1]) };
      await filterSegments(worker, {
        sources,
        first: number,
        from: 0,
        to: 0,
        selection,
        folder: root,
        owner: undefined,
      });
    },
    200,
  ));

it.each([
  // A literal, and then matches of it that fill the page.
  [
    'pglz',
    Buffer.from(
      `fe78${'0f01ff'.repeat(7)}${`ff${'0f01ff'.repeat(8)}`.repeat(2)}7f${'0f01ff'.repeat(7)}`,
      'hex',
    ),
    1,
  ],
  ['lz4', Buffer.from(`1f780100${'ff'.repeat(32)}0c00`, 'hex'), 0],
  ['zstd', zstdCompressSync(Buffer.alloc(8192, 'x')), 0],
] as const)('a page image in %s', (codec, sample, holeLength) =>
  survivesDamage(sample, (bytes) => {
    const image = { bytes, codec, holeOffset: 0, holeLength };
    // Images are only read within a record's body, which names the error.
    const page = readBody([...samples.values()][0], 17, () => pageOf(image));
    expect(page).toHaveLength(8192);
  }),
);

it('the index of events', async () => {
  const { events } = op.repository;
  const sample = JSON.stringify(JSON.parse((await events.read(0)).toString()));
  const write = vi.spyOn(events, 'write').mockResolvedValue(undefined);
  await survivesDamage(
    sample,
    async (content) => {
      vi.spyOn(events, 'read').mockResolvedValue(content);
      write.mockClear();
      await findEvents(op, { since: 0 });
      refusedUnless(write.mock.calls.length === 0);
    },
    { syntax: 'json', numRuns: 200 },
  );
});

it('the object that holds the index, which changes no answer', async () => {
  const { store, events } = op.repository;
  const sample = await store.get('events/0000000000.2');
  await survivesDamage(
    sample,
    async (object) => {
      await store.put('events/0000000000.2', object, { durable: false });
      const isTaken = await events.read(0);
      expect(await findEvents(op, { since: 0 }).catch(String)).toEqual(truth);
      refusedUnless(isTaken);
    },
    { numRuns: 30 },
  );
});

it.each([
  ['WAL', Buffer.concat([Buffer.from('w'), Buffer.alloc(24, 1), Buffer.from('some WAL')])],
  ['a keepalive', Buffer.concat([Buffer.from('k'), Buffer.alloc(17, 1)])],
])('a replication message with %s', (_, sample) => survivesDamage(sample, parseReplicationMessage));
