import { writeFileSync } from 'node:fs';

import { corruptData, unlessCorrupt } from '#common/errors';
import { replaceFile, type Owner } from '#common/files';
import { freeNow } from '#common/memory';
import { walFileKind } from '#postgres/wal/wal-name';
import { extentOf } from '#postgres/wal/wal-reader';
import { walObjectCapacity, type WalFile } from '#repository/wal/wal-object';
import type { WalOrigin } from '#repository/wal/wal-store';

import type { WorkerContext } from '../pool/worker-context.js';
import { findWalFile } from './archive-get.js';
import { noteIfUnlogged } from '../journal/unlogged.js';
import { readLooseWal, readWalSource, type WalSource } from './wal-source.js';

interface StoreRequest {
  readonly name: string;
  readonly path: string;
  readonly origin: WalOrigin;
  readonly compress: boolean;
  /** When the server finished the file. A copy of it has the time of the copying, which may be much later. */
  readonly finishedAt?: number;
}

async function readToStore(
  worker: WorkerContext,
  { name, path, finishedAt = Infinity }: Omit<StoreRequest, 'origin'>,
): Promise<WalFile | undefined> {
  const file = await readLooseWal(name, path, worker.segmentBuffer);
  return file && { ...file, writtenAt: Math.min(file.writtenAt, finishedAt) };
}

/** Copies a file from a directory into the repository. One that has gone is passed over. */
export async function storeWalFile(
  worker: WorkerContext,
  request: StoreRequest,
): Promise<{ read: number; stored: number }> {
  const { origin, compress } = request;
  const { wal } = worker.repository;
  const file = await readToStore(worker, request);
  if (!file) return { read: 0, stored: 0 };

  if (origin === 'archived') {
    const stored = await wal.archive(file, compress);
    await noteIfUnlogged(worker.repository, file);
    return { read: file.bytes.length, stored };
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
export async function placeWalFile(worker: WorkerContext, request: PlaceRequest): Promise<void> {
  const { bytes } = await readWalSource(worker.repository, request.source, worker.segmentBuffer);
  await replaceFile(request.path, bytes.fill(0, request.cutAt ?? bytes.length), request);
}

/** Archives a saved file, unless it is a segment that the server was still writing. */
export async function archiveSavedFile(worker: WorkerContext, name: string): Promise<void> {
  const file = await readWalSource(
    worker.repository,
    { name, origin: 'saved' },
    worker.segmentBuffer,
  );
  if (walFileKind(name) === 'segment' && !extentOf(file.bytes).finished) return;
  await worker.repository.wal.archive(file, true);
}

/** Stores a file if need be, reads the stored copy back, and says whether the two are equal. */
export async function confirmWalFile(
  worker: WorkerContext,
  request: Omit<StoreRequest, 'origin'>,
): Promise<boolean> {
  const { wal } = worker.repository;
  const file = await readLooseWal(request.name, request.path, worker.segmentBuffer);
  if (!file) return false;

  const stored = await unlessCorrupt(wal.read('archived', file.name));
  if (!stored) await wal.archive(file, request.compress);
  return (stored ?? (await wal.read('archived', file.name)))?.bytes.equals(file.bytes) ?? false;
}

/** Builds the object to store in `into`, and returns both lengths. Undefined when the file has gone. */
export async function encodeWalFile(
  worker: WorkerContext,
  request: Omit<StoreRequest, 'origin'> & { readonly into: SharedArrayBuffer },
): Promise<{ read: number; stored: number } | undefined> {
  const { path, compress, into } = request;
  const file = await readToStore(worker, request);
  if (!file) return undefined;

  worker.repository.wal.assertOwn(file);
  if (walObjectCapacity(file.bytes.length) > into.byteLength) {
    throw corruptData(`"${path}" is larger than a WAL segment`, { path });
  }
  await noteIfUnlogged(worker.repository, file);
  const object = worker.repository.wal.encode('archived', file, compress, Buffer.from(into));
  return { read: file.bytes.length, stored: object.length };
}

interface SpoolRequest {
  readonly name: string;
  readonly path: string;
  readonly arclogPath: string | undefined;
  /** The file as it is stored, if that has been fetched. */
  readonly object?: Uint8Array;
  /** Where the restore may have left it so. */
  readonly leftAt?: string;
}

/** Writes an archived file to `path`, and says whether there is one. */
export async function spoolWalFile(
  { repository, segmentBuffer }: WorkerContext,
  { name, path, arclogPath, object, leftAt }: SpoolRequest,
): Promise<boolean> {
  const file = object
    ? repository.wal.decode(
        name,
        Buffer.from(object.buffer, object.byteOffset, object.length),
        segmentBuffer,
      )
    : await findWalFile({ repository, arclogPath }, name, { reuse: segmentBuffer, leftAt });
  if (!file) return false;

  if (object) freeNow(object);
  repository.wal.assertOwn(file);
  writeFileSync(path, file.bytes, { mode: 0o600 });
  return true;
}
