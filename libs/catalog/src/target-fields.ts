import * as v from 'valibot';

import { PgmusterError } from '#common/errors';
import { namesZone, parseTimeSpan } from '#common/time';
import { parseLsn } from '#postgres/wal/lsn';
import {
  RECOVERY_ACTIONS,
  type RecoveryPoint,
  type RecoveryTarget,
} from '#postgres/wal/recovery-target';
import { formatTimestamp } from '#postgres/wal/timestamp';

/** A recovery target as the command line and the API receive it. */
export const TargetFieldsSchema = v.object({
  time: v.optional(v.string()),
  xid: v.optional(v.string()),
  before: v.optional(v.string()),
  lsn: v.optional(v.string()),
  name: v.optional(v.string()),
  immediate: v.optional(v.boolean()),
  inclusive: v.optional(v.boolean()),
  timeline: v.optional(
    v.union([v.pipe(v.number(), v.integer(), v.minValue(1)), v.picklist(['latest', 'current'])]),
  ),
  action: v.optional(v.picklist(RECOVERY_ACTIONS)),
});

export type TargetFields = v.InferOutput<typeof TargetFieldsSchema>;

const POINT_FIELDS = ['time', 'xid', 'before', 'lsn', 'name', 'immediate'] as const;

/** PostgreSQL's limit for the name of a restore point. In some encodings each character is one byte. */
const MAX_NAME_BYTES = 63;

/** With `needsOffset`, a time must say its zone: the caller's and this host's may differ. */
export function parseTarget(
  fields: TargetFields,
  options: { needsOffset: boolean },
): RecoveryTarget {
  const { time, xid, before, lsn, name, inclusive } = fields;
  const points: RecoveryPoint[] = [];

  if (time !== undefined) {
    points.push({ kind: 'time', time: parseTimeSpan(time, options).startMicros, inclusive });
  }
  if (xid !== undefined) points.push({ kind: 'xid', xid: parseXid(xid), inclusive });
  if (before !== undefined) points.push({ kind: 'xid', xid: parseXid(before), inclusive: false });
  if (lsn !== undefined) points.push({ kind: 'lsn', lsn: parseLsn(lsn), inclusive });
  if (name !== undefined) points.push({ kind: 'name', name: checkName(name) });
  if (fields.immediate) points.push({ kind: 'immediate' });

  if (points.length > 1) {
    throw new PgmusterError('INVALID_ARGUMENT', 'a recovery can have only one target', {
      facts: { given: POINT_FIELDS.filter((field) => fields[field]).join(', ') },
      hint: 'Give a time, a transaction id, an LSN or a name, but not two of them.',
    });
  }
  return { point: points[0] ?? { kind: 'end' }, timeline: fields.timeline, action: fields.action };
}

/**
 * The same target as every released agent reads it: without `before`, which 0.1.0 would pass over,
 * and with an offset in place of a zone's name.
 */
export function spellOut({ before, ...fields }: TargetFields): TargetFields {
  if (fields.time !== undefined && namesZone(fields.time)) {
    fields.time = formatTimestamp(parseTimeSpan(fields.time).startMicros);
  }
  return before === undefined ? fields : { ...fields, xid: before, inclusive: false };
}

/** `txid_current()` counts wraparounds in the high half, which WAL does not hold. */
export function parseXid(text: string): number {
  const xid =
    /^\d{1,20}$/.test(text) && BigInt(text) < 2n ** 64n ? Number(BigInt(text) % 2n ** 32n) : 0;
  if (xid > 0) return xid;

  throw new PgmusterError('INVALID_ARGUMENT', `"${text}" is not a transaction id`, {
    facts: { value: text },
    hint: 'Give the XID that "pgmuster events" or txid_current() prints. A time is a target of its own kind: --recovery-target-time.',
  });
}

function checkName(name: string): string {
  if (name !== '' && !name.includes('\0') && name.length <= MAX_NAME_BYTES) return name;

  throw new PgmusterError('INVALID_ARGUMENT', 'that is not the name of a restore point', {
    facts: { bytes: Buffer.byteLength(name) },
    hint: `Give the name that pg_create_restore_point() was called with: 1 to ${MAX_NAME_BYTES} bytes.`,
  });
}
