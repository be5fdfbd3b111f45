import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';

import { PgmusterError } from '#common/errors';
import { ifExists } from '#common/files';

import { crc32c } from './crc32c.js';
import type { Lsn } from './lsn.js';

export const CONTROL_FILE = 'global/pg_control';

const STATES = [
  'starting up',
  'shut down',
  'shut down in recovery',
  'shutting down',
  'in crash recovery',
  'in archive recovery',
  'in production',
] as const;

/** A recovery stops or pauses when one of these is lower than it was on the original server. */
export const LIMIT_NAMES = [
  'max_connections',
  'max_worker_processes',
  'max_wal_senders',
  'max_prepared_transactions',
  'max_locks_per_transaction',
] as const;

/** The values of `LIMIT_NAMES`. */
export type ServerLimits = readonly number[];

/** pg_control and the WAL record of a change hold them in the same order. */
export function readLimits(bytes: Buffer, offset: number): ServerLimits {
  return LIMIT_NAMES.map((_, i) => bytes.readInt32LE(offset + 4 * i));
}

export function higherLimits(a: ServerLimits, b: ServerLimits): ServerLimits {
  return LIMIT_NAMES.map((_, i) => Math.max(a[i] ?? 0, b[i] ?? 0));
}

export interface ControlFile {
  readonly systemIdentifier: bigint;
  readonly majorVersion: number;
  readonly catalogVersion: number;
  readonly state: (typeof STATES)[number] | 'unknown';
  readonly checkpoint: Lsn;
  readonly redo: Lsn;
  readonly checkpointTimeline: number;
  readonly minRecoveryPoint: Lsn;
  readonly minRecoveryTimeline: number;
  readonly blockSize: number;
  readonly walBlockSize: number;
  readonly walSegmentSize: number;
  readonly dataChecksums: boolean;
  readonly limits: ServerLimits;
}

const MAJOR_OF_CATALOG_VERSION = new Map([
  [201909212, 12],
  [202007201, 13],
  [202107181, 14],
  [202209061, 15],
  [202307071, 16],
  [202406281, 17],
  [202506291, 18],
]);

/** The powers of two from 1 MiB to 1 GiB. */
export const WAL_SEGMENT_SIZES: readonly number[] = Array.from(
  { length: 11 },
  (_, i) => 2 ** (20 + i),
);

/** The structure fits one disk sector, and ends with the CRC of all that precedes it. */
const SECTOR = 512;

/** Whether the file is whole. The CRC's place moves between versions, so this looks for it. */
function hasValidCrc(bytes: Buffer): boolean {
  for (let at = 256; at + 4 <= Math.min(bytes.length, SECTOR); at += 4) {
    if (crc32c(bytes.subarray(0, at)) === bytes.readUInt32LE(at)) return true;
  }
  return false;
}

export function parseControlFile(bytes: Buffer, path: string): ControlFile {
  if (!hasValidCrc(bytes)) {
    throw new PgmusterError('CORRUPT_DATA', `"${path}" fails its CRC check`, {
      facts: { path },
      hint: 'The control file is damaged, or comes from a machine with another byte order.',
    });
  }

  const catalogVersion = bytes.readUInt32LE(12);
  const majorVersion = MAJOR_OF_CATALOG_VERSION.get(catalogVersion);
  if (majorVersion === undefined) {
    throw new PgmusterError('UNSUPPORTED_CLUSTER', `"${path}" is from an unknown PostgreSQL`, {
      facts: { path, controlVersion: bytes.readUInt32LE(8), catalogVersion },
      hint: 'pgmuster works with the released versions of PostgreSQL 12 to 18.',
    });
  }

  const walSegmentSize = bytes.readUInt32LE(228);
  if (!WAL_SEGMENT_SIZES.includes(walSegmentSize)) {
    throw new PgmusterError('CORRUPT_DATA', `"${path}" gives an impossible size of WAL segments`, {
      facts: { path, walSegmentSize },
      hint: 'The control file is damaged.',
    });
  }

  return {
    systemIdentifier: bytes.readBigUInt64LE(0),
    majorVersion,
    catalogVersion,
    state: STATES[bytes.readUInt32LE(16)] ?? 'unknown',
    checkpoint: bytes.readBigUInt64LE(32),
    redo: bytes.readBigUInt64LE(40),
    checkpointTimeline: bytes.readUInt32LE(48),
    minRecoveryPoint: bytes.readBigUInt64LE(136),
    minRecoveryTimeline: bytes.readUInt32LE(144),
    blockSize: bytes.readUInt32LE(216),
    walBlockSize: bytes.readUInt32LE(224),
    walSegmentSize,
    dataChecksums: bytes.readUInt32LE(252) !== 0,
    limits: readLimits(bytes, 180),
  };
}

/** Reads pg_control again while its CRC is wrong: a read can tear against a checkpoint's write. */
export async function readControlBytes(pgdata: string): Promise<Buffer> {
  const path = join(pgdata, CONTROL_FILE);

  for (let attempt = 1; ; attempt++) {
    const bytes = await ifExists(readFile(path));
    if (!bytes) {
      throw new PgmusterError('CONTROL_FILE_MISSING', `there is no cluster in "${pgdata}"`, {
        facts: { missing: path },
        hint: 'Give the data directory, which "SHOW data_directory" prints.',
      });
    }
    if (hasValidCrc(bytes) || attempt === 20) return bytes;
    await sleep(10);
  }
}

export async function readControlFile(pgdata: string): Promise<ControlFile> {
  return parseControlFile(await readControlBytes(pgdata), join(pgdata, CONTROL_FILE));
}

/** After a promotion, the new timeline reaches the checkpoint's field only with a checkpoint. */
export function currentTimeline(control: ControlFile): number {
  return Math.max(control.checkpointTimeline, control.minRecoveryTimeline);
}

/** The folder that this version of PostgreSQL uses inside each tablespace. */
export function tablespaceFolder(version: {
  majorVersion: number;
  catalogVersion: number;
}): string {
  return `PG_${version.majorVersion}_${version.catalogVersion}`;
}
