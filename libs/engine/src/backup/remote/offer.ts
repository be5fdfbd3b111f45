import type { DataBackup } from '#catalog/backup-record';
import { PgmusterError } from '#common/errors';
import { formatBackupManifest } from '#postgres/cluster/backup-manifest';
import {
  PAGE_SIZE,
  databaseFileOf,
  isRelationFile,
  type ClusterFile,
} from '#postgres/cluster/data-directory';
import { formatLsn, type Lsn } from '#postgres/wal/lsn';

import type { Operation } from '../../operation.js';
import { scanWal } from './scan-wal.js';
import type { ServerWal } from './server-wal.js';

/**
 * The parent's files of which the server is asked for only the changes, by their lengths. WAL
 * summaries miss changes to every fork but the main one.
 *
 * A relation that VACUUM has cut short is not offered either. If it has grown again by pages of
 * zeros, which no WAL record names, the server sends neither those nor the length that it was cut
 * to, and the parent's deleted rows would come back in their place.
 */
export function offeredFiles(
  files: Iterable<Pick<ClusterFile, 'path' | 'size'>>,
  truncated: ReadonlySet<string>,
): Map<string, number> {
  const offered = new Map<string, number>();
  for (const { path, size } of files) {
    if (!isRelationFile(path) || !/\/\d+(\.\d+)?$/.test(path)) continue;
    const { database, filenode } = databaseFileOf(path)!;
    const isWholePages = size > 0 && size % PAGE_SIZE === 0;
    if (isWholePages && !truncated.has(`${database}/${filenode}`)) offered.set(path, size);
  }
  return offered;
}

/** What a server with WAL summaries is told of the parent. The truncations are found in the WAL itself. */
export class Offer {
  files = new Map<string, number>();

  private readonly truncated = new Set<string>();
  private scanned: number;

  constructor(
    private readonly op: Operation,
    private readonly wal: ServerWal,
    private readonly parent: DataBackup,
    private readonly parentFiles: ReadonlyMap<string, ClusterFile>,
  ) {
    this.scanned = Number(parent.wal.start);
  }

  /** Settles `files` by the WAL so far, and returns the manifest that lists them. */
  async prepare(): Promise<Buffer> {
    await this.scan(Infinity);
    this.files = offeredFiles(this.parentFiles.values(), this.truncated);
    const listed = [...this.files].map(([path, size]) => ({
      path,
      size,
      modifiedAt: 0,
      checksum: undefined,
    }));
    const { systemIdentifier } = this.op.repository.cluster;
    return Buffer.from(formatBackupManifest(listed, 'none', this.parent.wal, systemIdentifier));
  }

  /** False if an offered file was cut short after `prepare` and before the backup's start. */
  async holdsUntil(start: Lsn): Promise<boolean> {
    await this.scan(Number(start));
    if (this.scanned < start) {
      const lsn = formatLsn(BigInt(this.scanned));
      throw new PgmusterError('WAL_GAP', `the WAL since the parent cannot be read beyond ${lsn}`, {
        hint: 'Run "pgmuster validate".',
      });
    }
    return offeredFiles(this.parentFiles.values(), this.truncated).size === this.files.size;
  }

  private async scan(to: number): Promise<void> {
    if (this.scanned >= to) return;
    const range = { from: this.scanned, to, watched: new Set<number>() };
    const { truncated, reached } = await scanWal(this.op, this.wal, range);
    for (const relation of truncated) this.truncated.add(relation);
    this.scanned = reached;
  }
}
