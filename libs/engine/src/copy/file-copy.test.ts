import { mkdirSync, readFileSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import fc from 'fast-check';
import { expect, it } from 'vitest';

import type { DataBackup } from '#catalog/backup-record';
import { record } from '#catalog/testing/records';
import { listCluster } from '#postgres/cluster/data-directory';
import { SLICE_SIZE } from '#repository/packs/page-group';
import { scratchDirectory, scratchRepository } from '#repository/testing/scratch';

import { openOperation, type Operation } from '../operation.js';
import { batchSlices, withSources } from '../pool/batches.js';
import { FileCopy } from './file-copy.js';

const PAGE = 8192;
type Files = Map<string, Buffer>;

async function operation() {
  const { store } = await scratchRepository();
  return openOperation(
    { backupPath: store.location.path, jobs: 2 },
    { log: () => {}, signal: new AbortController().signal },
  );
}

let backups = 0;

async function backUp(op: Operation, files: Files, parents: DataBackup[]) {
  const pgdata = scratchDirectory();
  mkdirSync(join(pgdata, 'global'));
  for (const [path, bytes] of files) writeFileSync(join(pgdata, path), bytes);

  const backup = record(`backup-${++backups}`, 0) as DataBackup;
  const copy = FileCopy.begin(op, { backupId: backup.id, compress: true, chain: parents });
  const listing = listCluster({
    pgdata,
    tablespaces: [],
    tablespaceFolder: '',
    emptied: [],
    excluded: [],
  });
  await copy.addFiles({ ...listing, locate: (path) => join(pgdata, path) });
  const { manifest, storedBytes } = await copy.commit('manifest');
  const sizes = { ...backup.sizes, stored: storedBytes };
  rmSync(pgdata, { recursive: true });
  return [{ ...backup, sizes, content: { ...backup.content, manifest } }, ...parents];
}

async function expectRestores(op: Operation, chain: DataBackup[], expected: Files) {
  const into = scratchDirectory();
  mkdirSync(join(into, 'global'));
  const image = await op.source.files(chain);

  await op.pool.map(batchSlices(image.files.values()), op.signal, (batch) => {
    const slices = batch.map((slice) => withSources(slice, join(into, slice.file.path)));
    return op.pool.run('writeSlices', {
      chain: chain.map(({ id }) => id),
      owner: undefined,
      slices,
    });
  });

  expect(readdirSync(into, { recursive: true }).length).toBe(expected.size + 1);
  for (const [path, bytes] of expected) {
    expect(readFileSync(join(into, path)).equals(bytes), path).toBe(true);

    // A range has its pages and no others, across the end of a slice too.
    const first = Math.max(0, Math.ceil(bytes.length / PAGE) - 3);
    await using pages = op.source.pages(chain.map(({ id }) => id));
    const read = Buffer.alloc(2 * PAGE);
    for await (const part of pages.range(image.files.get(path), first, first + 2)) {
      read.set(part.bytes, part.offset - first * PAGE);
    }
    expect(read.equals(resized(bytes.subarray(first * PAGE), 2 * PAGE)), path).toBe(true);
  }
  rmSync(into, { recursive: true });
}

function resized(bytes: Buffer, size: number) {
  return Buffer.concat([bytes], size);
}

const position = fc.oneof(
  fc.nat(6).map((pages) => pages * PAGE),
  fc.nat(6 * PAGE),
  fc.nat(300 * PAGE),
);
const change = fc.record({
  path: fc.constantFrom('global/1', 'global/1_vm', 'global/2', 'notes.conf'),
  kind: fc.constantFrom('write', 'write', 'write', 'resize', 'resize', 'remove'),
  at: position,
  length: position,
  // Few values, so that pages often return to what an older backup holds.
  fill: fc.constantFrom(0, 1, 2),
});

it('restores every backup of a chain byte for byte, whatever happens to the files', async () => {
  await using op = await operation();
  const history = fc.array(fc.array(change, { maxLength: 5 }), { minLength: 2, maxLength: 6 });

  await fc.assert(
    fc.asyncProperty(history, async (rounds) => {
      const files: Files = new Map();
      let chain: DataBackup[] = [];

      for (const changes of rounds) {
        for (const { path, kind, at, length, fill } of changes) {
          const before = files.get(path) ?? Buffer.alloc(0);
          if (kind === 'remove') files.delete(path);
          if (kind === 'resize') files.set(path, resized(before, at));
          if (kind === 'write') {
            files.set(
              path,
              resized(before, Math.max(before.length, at + length)).fill(fill, at, at + length),
            );
          }
        }
        chain = await backUp(op, files, chain);
        await expectRestores(op, chain, files);
      }
    }),
    { seed: 4, numRuns: 40 },
  );
});

it('stores only the changed pages of files that span slices, at any length', async () => {
  await using op = await operation();
  const numbered = Buffer.alloc(2 * SLICE_SIZE + 100);
  for (let at = 0; at < numbered.length - 4; at += 64) {
    numbered.writeUInt32LE(Math.imul(at, 2_654_435_761) >>> 0, at);
  }

  let chain: DataBackup[] = [];
  for (const size of [numbered.length, SLICE_SIZE + 1, SLICE_SIZE, SLICE_SIZE - 1]) {
    numbered[SLICE_SIZE - 2]++;
    const files: Files = new Map(
      ['global/1', 'big.log'].map((path) => [path, numbered.subarray(0, size)]),
    );
    chain = await backUp(op, files, chain);
    await expectRestores(op, chain, files);
  }
  for (const { sizes } of chain.slice(0, -1)) expect(sizes.stored).toBeLessThan(4 * PAGE);
});
