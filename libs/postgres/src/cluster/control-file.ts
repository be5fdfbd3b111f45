import { existsSync, readFileSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';

import { PgmusterError } from '#common/errors';
import { ifExists } from '#common/files';

import { smallCrc32c } from './crc32c.js';
import type { Lsn } from '../wal/lsn.js';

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
  /** When the server last wrote it, in milliseconds since 1970. */
  readonly modifiedAt: number;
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
  [202610061, 19],
]);

/** The catalog version of a released major version. Undefined for one that this pgmuster does not know. */
export function catalogVersionOf(majorVersion: number): number | undefined {
  return [...MAJOR_OF_CATALOG_VERSION].find(([, major]) => major === majorVersion)?.[0];
}

/** From which offset on, and by how much, PostgreSQL 19 has moved the fields of 12 to 18. */
const MOVED_IN_19 = [
  [252, 16],
  [224, 12],
  [104, 8],
  [84, 12],
  [64, 8],
] as const;

/** Where a version keeps the field that PostgreSQL 18 has at `offset`. */
export function fieldOffset(majorVersion: number, offset: number): number {
  const moved = majorVersion >= 19 ? MOVED_IN_19.find(([from]) => offset >= from) : undefined;
  return offset + (moved?.[1] ?? 0);
}

/** Where a checkpoint has the next transaction's id. pg_control has a copy of that record from byte 40 on. */
export function nextXidOffset(majorVersion: number): number {
  return fieldOffset(majorVersion, 64) - 40;
}

/** The powers of two from 1 MiB to 1 GiB. */
export const WAL_SEGMENT_SIZES: readonly number[] = Array.from(
  { length: 11 },
  (_, i) => 2 ** (20 + i),
);

/** The structure fits one disk sector, and ends with the CRC of all that precedes it. */
const SECTOR = 512;

/** Whether the file is whole. The CRC's place moves between versions, so this looks for it. */
function hasValidCrc(bytes: Buffer): boolean {
  let crc = smallCrc32c(bytes.subarray(0, 256));
  for (let at = 256; at + 4 <= Math.min(bytes.length, SECTOR); at += 4) {
    if (crc === bytes.readUInt32LE(at)) return true;
    crc = smallCrc32c(bytes.subarray(at, at + 4), crc);
  }
  return false;
}

function unknownVersion(bytes: Buffer, path: string): PgmusterError {
  const controlVersion = bytes.readUInt32LE(8);
  const catalogVersion = bytes.readUInt32LE(12);
  const versionFile = join(dirname(path), '..', 'PG_VERSION');
  const text = existsSync(versionFile) ? readFileSync(versionFile, 'latin1') : '';
  const version = /^\d{1,3}(\.\d)?/.exec(text)?.[0];
  const known = [...MAJOR_OF_CATALOG_VERSION.values()];

  const what = known.includes(Number(version))
    ? `a beta or a fork of PostgreSQL ${version}`
    : version === undefined
      ? `a PostgreSQL with catalog version ${catalogVersion}`
      : `PostgreSQL ${version}`;
  return new PgmusterError(
    'UNSUPPORTED_CLUSTER',
    `"${path}" is from ${what}, which this pgmuster does not know`,
    {
      facts: { path, version, controlVersion, catalogVersion },
      hint: `It works with the released versions of PostgreSQL ${known[0]} to ${known.at(-1)}. A later one needs a later pgmuster.`,
    },
  );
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
  if (majorVersion === undefined) throw unknownVersion(bytes, path);

  const at = (offset: number): number => fieldOffset(majorVersion, offset);
  const walSegmentSize = bytes.readUInt32LE(at(228));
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
    modifiedAt: Number(bytes.readBigInt64LE(24)) * 1000,
    checkpoint: bytes.readBigUInt64LE(32),
    redo: bytes.readBigUInt64LE(40),
    checkpointTimeline: bytes.readUInt32LE(48),
    minRecoveryPoint: bytes.readBigUInt64LE(at(136)),
    minRecoveryTimeline: bytes.readUInt32LE(at(144)),
    blockSize: bytes.readUInt32LE(at(216)),
    walBlockSize: bytes.readUInt32LE(at(224)),
    walSegmentSize,
    dataChecksums: bytes.readUInt32LE(at(252)) !== 0,
    limits: readLimits(bytes, at(180)),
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
