import { unlessCorrupt } from '#common/errors';
import { replaceFile, type Owner } from '#common/files';
import { walFileKind } from '#postgres/wal-name';
import { extentOf } from '#postgres/wal-reader';
import { encodeWalObject } from '#repository/wal-object';
import type { WalShelf } from '#repository/wal-store';

import type { Workbench } from '../pool/workbench.js';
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
}

/** Writes a WAL file to a directory. */
export async function placeWalFile(bench: Workbench, request: PlaceRequest): Promise<void> {
  const { bytes } = await readWalSource(bench.repository, request.source, bench.segmentBuffer);
  await replaceFile(request.path, bytes, request);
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

/** The object to store for a file, or undefined when the file has gone. */
export async function encodeWalFile(
  bench: Workbench,
  { name, path, compress }: Omit<StoreRequest, 'shelf'>,
): Promise<Uint8Array | undefined> {
  const file = await readLooseWal(name, path, bench.segmentBuffer);
  if (file) bench.repository.wal.assertOwn(file);
  return file && encodeWalObject(file, compress);
}
