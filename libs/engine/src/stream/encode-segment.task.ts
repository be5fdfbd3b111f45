import { collectYoung } from '#common/collect';
import { unlessCorrupt } from '#common/errors';

import { noteIfUnlogged } from '../journal/unlogged.js';
import type { WorkerContext } from '../pool/worker-context.js';

interface EncodeRequest {
  readonly name: string;
  readonly segment: SharedArrayBuffer;
  readonly compress: boolean;
  /** When the server finished it, if that was not just now. */
  readonly writtenAt?: number;
}

/** The object that stands for a finished segment. */
export async function encodeSegment(
  worker: WorkerContext,
  { name, segment, compress, writtenAt = Date.now() }: EncodeRequest,
): Promise<Uint8Array> {
  const { repository } = worker;
  const file = { name, bytes: Buffer.from(segment), writtenAt };
  repository.wal.assertOwn(file);
  await noteIfUnlogged(repository, file);
  // The copies that earlier calls have returned.
  collectYoung();
  return new Uint8Array(repository.wal.encode('archived', file, compress, worker.objectBuffer));
}

/** Whether the archived segment of that name is whole, and the same. */
export async function confirmSegment(
  worker: WorkerContext,
  { name, segment }: Omit<EncodeRequest, 'compress'>,
): Promise<boolean> {
  const stored = await unlessCorrupt(
    worker.repository.wal.read('archived', name, worker.objectBuffer),
  );
  return stored?.bytes.equals(Buffer.from(segment)) ?? false;
}
