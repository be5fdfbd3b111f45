import * as v from 'valibot';

import {
  BACKUP_ID_PATTERN,
  BACKUP_MODES,
  BACKUP_STATUSES,
  type BackupRecord,
} from '#catalog/backup-record';
import { PageDamageSchema } from '#catalog/page-damage';
import { formatIsoTime } from '#common/time';
import { LSN_PATTERN, formatLsn, parseLsn } from '#postgres/wal/lsn';

import { Checksum, Count, decodeDocument, encodeDocument } from '../document.js';

const Id = v.pipe(v.string(), v.regex(BACKUP_ID_PATTERN));
const Time = v.pipe(v.string(), v.transform(Date.parse), v.finite());
const StoredLsn = v.pipe(v.string(), v.regex(LSN_PATTERN), v.transform(parseLsn));
const Status = v.picklist(BACKUP_STATUSES);
const AbsolutePath = v.pipe(v.string(), v.startsWith('/'));

const Manifest = v.object({
  name: v.picklist(['manifest', 'logs']),
  size: Count,
  checksum: Checksum,
});

const RecordSchema: v.GenericSchema<unknown, BackupRecord> = v.object({
  id: Id,
  revision: Count,
  mode: v.picklist(BACKUP_MODES),
  status: Status,
  parentId: v.nullable(Id),
  startedAt: Time,
  endedAt: v.nullable(Time),
  combined: v.nullable(v.object({ sourceId: Id, startedAt: Time, endedAt: v.nullable(Time) })),
  wal: v.nullable(v.object({ timeline: Count, start: StoredLsn, stop: v.nullable(StoredLsn) })),
  content: v.nullable(
    v.object({
      manifest: Manifest,
      checkpointAt: Time,
      dataChecksums: v.boolean(),
      source: v.object({
        host: v.string(),
        pgdata: v.string(),
        uid: Count,
        gid: Count,
        mode: Count,
      }),
      tablespaces: v.array(v.object({ oid: Count, location: AbsolutePath })),
      configFile: v.nullable(AbsolutePath),
      damage: v.nullable(PageDamageSchema),
    }),
  ),
  recovery: v.nullable(v.object({ xid: Count, at: Time })),
  logs: v.nullable(v.object({ manifest: Manifest, readBytes: Count })),
  compressed: v.boolean(),
  fullOnError: v.boolean(),
  sizes: v.object({ cluster: Count, readData: Count, readWal: Count, stored: Count }),
  problem: v.nullable(v.string()),
  pin: v.nullable(v.object({ note: v.string(), until: v.nullable(Time) })),
  requestId: v.nullable(v.string()),
  reservedUntil: v.nullable(Time),
  statusBeforeDeletion: v.nullable(Status),
});

export const BLANK_RECORD = {
  status: 'RUNNING',
  parentId: null,
  endedAt: null,
  combined: null,
  wal: null,
  content: null,
  recovery: null,
  logs: null,
  fullOnError: false,
  sizes: { cluster: 0, readData: 0, readWal: 0, stored: 0 },
  problem: null,
  pin: null,
  requestId: null,
  reservedUntil: null,
  statusBeforeDeletion: null,
} as const;

export function decodeRecord(bytes: Buffer, key: string): BackupRecord {
  return decodeDocument(bytes, RecordSchema, key);
}

export function encodeRecord(record: BackupRecord): Buffer {
  const { combined, wal, content, recovery, pin } = record;
  const time = (value: number | null): string | null =>
    value === null ? null : formatIsoTime(value);

  return encodeDocument({
    ...record,
    startedAt: time(record.startedAt),
    endedAt: time(record.endedAt),
    combined: combined && {
      ...combined,
      startedAt: time(combined.startedAt),
      endedAt: time(combined.endedAt),
    },
    wal: wal && {
      ...wal,
      start: formatLsn(wal.start),
      stop: wal.stop === null ? null : formatLsn(wal.stop),
    },
    content: content && { ...content, checkpointAt: time(content.checkpointAt) },
    recovery: recovery && { ...recovery, at: time(recovery.at) },
    pin: pin && { ...pin, until: time(pin.until) },
    reservedUntil: time(record.reservedUntil),
  });
}
