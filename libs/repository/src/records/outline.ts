import * as v from 'valibot';

import { BACKUP_MODES, BACKUP_STATUSES, ownTimes, type BackupRecord } from '#catalog/backup-record';
import { corruptData } from '#common/errors';
import { formatLsn } from '#postgres/wal/lsn';

import type { Cipher } from '../crypto/cipher.js';
import {
  Count,
  StoredLsn,
  decodeDocument,
  openDocument,
  parseStored,
  sealDocument,
} from '../document.js';
import { BLANK_RECORD, decodeRecord, encodeRecord } from './record-format.js';

const Envelope = v.object({ sealed: v.string(), outline: v.optional(v.string()) });

const OutlineSchema = v.tuple([
  v.picklist(BACKUP_MODES),
  v.picklist(BACKUP_STATUSES),
  v.nullable(v.string()),
  v.nullable(v.string()),
  v.nullable(v.tuple([Count, StoredLsn, v.nullable(StoredLsn)])),
  v.nullable(v.number()),
  v.boolean(),
]);

/** What a mirror must know of a record when it has no passphrase. It stands in the clear beside the sealed one. */
function outlineOf(record: BackupRecord): string {
  const { mode, status, parentId, combined, wal, pin } = record;
  const range = wal && [
    wal.timeline,
    formatLsn(wal.start),
    wal.stop === null ? null : formatLsn(wal.stop),
  ];
  const fields = [
    mode,
    status,
    parentId,
    combined?.sourceId ?? null,
    range,
    ownTimes(record).endedAt,
    pin !== null,
  ];
  return Buffer.from(JSON.stringify(fields)).toString('base64');
}

export function sealRecord(record: BackupRecord, key: string, cipher: Cipher | undefined): Buffer {
  return sealDocument(encodeRecord(record), key, cipher, { outline: outlineOf(record) });
}

/** An outline that lies may have talked a mirror into copying a deletion, so its record counts as damaged. */
export function openRecord(stored: Buffer, key: string, cipher: Cipher | undefined): BackupRecord {
  const record = decodeRecord(openDocument(stored, key, cipher), key);
  const outline = cipher && decodeDocument(stored, Envelope, key).outline;
  if (outline === undefined || outline === outlineOf(record)) return record;
  throw corruptData(`"${key}" is not what its outline says`, { object: key });
}

/** A record with only what can be read of it without the key. */
export function readOutline(
  stored: Buffer,
  key: string,
  id: string,
  revision: number,
): BackupRecord {
  const { outline } = decodeDocument(stored, Envelope, key);
  const startedAt = Date.parse(id.replace(/^(....)(..)(..T..)(..)(..Z).*/, '$1-$2-$3:$4:$5'));
  const blank = { ...BLANK_RECORD, id, revision, startedAt, compressed: true };
  if (outline === undefined) return { ...blank, mode: 'full', status: 'DONE' };

  const text = Buffer.from(outline, 'base64').toString();
  const [mode, status, parentId, sourceId, range, endedAt, isPinned] = parseStored(
    text,
    OutlineSchema,
    key,
  );
  return {
    ...blank,
    mode,
    status,
    parentId,
    endedAt,
    combined: sourceId === null ? null : { sourceId, startedAt, endedAt },
    wal: range && { timeline: range[0], start: range[1], stop: range[2] },
    pin: isPinned ? { note: '', until: null } : null,
  };
}

/** The first release writes no outline, so without the key nothing is known of its records. */
export function isUnlabelled({ status, wal }: BackupRecord): boolean {
  return status === 'DONE' && wal === null;
}
