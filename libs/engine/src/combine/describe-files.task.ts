import { statSync } from 'node:fs';
import { join } from 'node:path';

import { BlockingFile } from '#common/files';
import { checksumOf, type ManifestFile } from '#postgres/cluster/backup-manifest';
import type { ManifestChecksum } from '#postgres/cluster/manifest-checksums';

import type { WorkerContext } from '../pool/worker-context.js';

/** Reads files of a data directory for its backup_manifest. */
export function describeFiles(
  worker: WorkerContext,
  request: { pgdata: string; paths: readonly string[]; algorithm: ManifestChecksum },
): ManifestFile[] {
  return request.paths.map((path) => {
    const absolute = join(request.pgdata, path);
    const { size, mtimeMs } = statSync(absolute);
    const checksum = checksumOf(request.algorithm, partsOf(absolute, worker.pageBuffer.bytes));
    return { path, size, modifiedAt: mtimeMs, checksum };
  });
}

function* partsOf(path: string, buffer: Buffer): Generator<Buffer> {
  using file = new BlockingFile(path, 'r');
  for (let at = 0, got = file.read(buffer, 0); got > 0; got = file.read(buffer, (at += got))) {
    yield buffer.subarray(0, got);
  }
}
