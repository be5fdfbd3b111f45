import { createHash } from 'node:crypto';

import { crc32c } from './crc32c.js';
import { formatLsn, type Lsn } from '../wal/lsn.js';
import type { ManifestChecksum } from './manifest-checksums.js';

/** A file as PostgreSQL's backup_manifest lists it. */
export interface ManifestFile {
  readonly path: string;
  readonly size: number;
  readonly modifiedAt: number;
  /** In hexadecimal. */
  readonly checksum: string | undefined;
}

export function checksumOf(
  algorithm: ManifestChecksum,
  parts: Iterable<Buffer>,
): string | undefined {
  if (algorithm === 'none') return undefined;
  if (algorithm !== 'crc32c') {
    const hash = createHash(algorithm);
    for (const part of parts) hash.update(part);
    return hash.digest('hex');
  }

  let crc = 0;
  for (const part of parts) crc = crc32c(part, crc);
  return Buffer.from(Uint32Array.of(crc).buffer).toString('hex');
}

/**
 * Version 1, which the pg_verifybackup of every release reads. With a system identifier it is
 * version 2, which a server wants as the base of an incremental backup.
 */
export function formatBackupManifest(
  files: readonly ManifestFile[],
  algorithm: ManifestChecksum,
  wal: { timeline: number; start: Lsn; stop: Lsn },
  systemIdentifier?: bigint,
): string {
  const entries = files.map(({ path, size, modifiedAt, checksum }) =>
    JSON.stringify({
      Path: path,
      Size: size,
      'Last-Modified': new Date(modifiedAt).toISOString().replace(/T(.{8}).*/, ' $1 GMT'),
      ...(checksum && { 'Checksum-Algorithm': algorithm.toUpperCase(), Checksum: checksum }),
    }),
  );
  const range = {
    Timeline: wal.timeline,
    'Start-LSN': formatLsn(wal.start),
    'End-LSN': formatLsn(wal.stop),
  };

  // The checksum has the last line to itself, and covers all lines before it.
  const body = [
    systemIdentifier === undefined
      ? '{ "PostgreSQL-Backup-Manifest-Version": 1,'
      : `{ "PostgreSQL-Backup-Manifest-Version": 2,\n"System-Identifier": ${systemIdentifier},`,
    `"Files": [\n${entries.join(',\n')}\n],`,
    `"WAL-Ranges": [\n${JSON.stringify(range)}\n],\n`,
  ].join('\n');
  return `${body}"Manifest-Checksum": "${checksumOf('sha256', [Buffer.from(body)])}"}\n`;
}
