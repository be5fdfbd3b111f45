import { writeFileSync } from 'node:fs';

import { corruptData, unlessCorrupt } from '#common/errors';
import { replaceFile, type Owner } from '#common/files';
import { walFileKind } from '#postgres/wal-name';
import { extentOf } from '#postgres/wal-reader';
import { walObjectCapacity } from '#repository/wal-object';
import type { WalShelf } from '#repository/wal-store';

import type { Workbench } from '../pool/workbench.js';
import { findWalFile } from './archive-get.js';
import { readLooseWal, readWalSource, type WalSource } from './wal-source.js';

interface StoreRequest {
  readonly name: string;
  readonly path: string;
  readonly shelf: WalShelf;
  readonly compress: boolean;
}

/** Copies a file from a directory into the repository. One that has gone is passed over. */
export async function storeWalFile(
  bench: Workbench,
  { name, path, shelf, compress }: StoreRequest,
): Promise<{ read: number; stored: number }> {
  const { wal } = bench.repository;
  const file = await readLooseWal(name, path, bench.segmentBuffer);
  if (!file) return { read: 0, stored: 0 };

  if (shelf === 'archived') {
    return { read: file.bytes.length, stored: await wal.archive(file, compress) };
  }
  await wal.save(file);
  return { read: file.bytes.length, stored: 0 };
}

interface PlaceRequest {
  readonly source: WalSource;
  readonly path: string;
  readonly mode: number;
  readonly owner: Owner | undefined;
  /** The bytes from this offset on are written as zeros. */
  readonly cutAt?: number;
}

/** Writes a WAL file to a directory. */
export async function placeWalFile(bench: Workbench, request: PlaceRequest): Promise<void> {
  const { bytes } = await readWalSource(bench.repository, request.source, bench.segmentBuffer);
  await replaceFile(request.path, bytes.fill(0, request.cutAt ?? bytes.length), request);
}

/** Archives a saved file, unless it is a segment that the server was still writing. */
export async function archiveSavedFile(bench: Workbench, name: string): Promise<void> {
  const file = await readWalSource(
    bench.repository,
    { name, origin: 'saved' },
    bench.segmentBuffer,
  );
  if (walFileKind(name) === 'segment' && !extentOf(file.bytes).finished) return;
  await bench.repository.wal.archive(file, true);
}

/** Stores a file if need be, reads the stored copy back, and says whether the two are equal. */
export async function confirmWalFile(
  bench: Workbench,
  request: Omit<StoreRequest, 'shelf'>,
): Promise<boolean> {
  const { wal } = bench.repository;
  const file = await readLooseWal(request.name, request.path, bench.segmentBuffer);
  if (!file) return false;

  const stored = await unlessCorrupt(wal.read('archived', file.name));
  if (!stored) await wal.archive(file, request.compress);
  return (stored ?? (await wal.read('archived', file.name)))?.bytes.equals(file.bytes) ?? false;
}

/** Builds the object to store in `into`, and returns its length. Undefined when the file has gone. */
export async function encodeWalFile(
  bench: Workbench,
  {
    name,
    path,
    compress,
    into,
  }: Omit<StoreRequest, 'shelf'> & { readonly into: SharedArrayBuffer },
): Promise<number | undefined> {
  const file = await readLooseWal(name, path, bench.segmentBuffer);
  if (!file) return undefined;

  bench.repository.wal.assertOwn(file);
  if (walObjectCapacity(file.bytes.length) > into.byteLength) {
    throw corruptData(`"${path}" is larger than a WAL segment`, { path });
  }
  return bench.repository.wal.encode('archived', file, compress, Buffer.from(into)).length;
}

/** Writes an archived file to `path`, and says whether there is one. */
export async function spoolWalFile(
  { repository, segmentBuffer }: Workbench,
  { name, path, arclogPath }: { name: string; path: string; arclogPath: string | undefined },
): Promise<boolean> {
  const file = await findWalFile({ repository, arclogPath }, name, segmentBuffer);
  if (file) writeFileSync(path, file.bytes, { mode: 0o600 });
  return file !== undefined;
}
