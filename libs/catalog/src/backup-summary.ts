import * as v from 'valibot';

import { formatIsoTime } from '#common/time';
import { formatLsn } from '#postgres/wal/lsn';

import {
  BACKUP_ID_PATTERN,
  BACKUP_MODES,
  BACKUP_STATUSES,
  ownTimes,
  type BackupRecord,
} from './backup-record.js';
import type { Decision } from './dependency-tracker.js';
import { PageDamageSchema } from './page-damage.js';

const time = v.pipe(v.string(), v.isoTimestamp());

/** A backup as `--json`, the agents and the API show it. */
export const BackupSummarySchema = v.object({
  id: v.pipe(v.string(), v.regex(BACKUP_ID_PATTERN)),
  mode: v.picklist(BACKUP_MODES),
  status: v.picklist(BACKUP_STATUSES),
  parentId: v.nullable(v.string()),
  startedAt: time,
  endedAt: v.nullable(time),
  /** Of a synthetic FULL: the INCR whose state it holds, and when that one began. */
  combinedFrom: v.nullable(v.object({ id: v.string(), startedAt: time })),
  pin: v.nullable(v.object({ note: v.string(), until: v.nullable(time) })),
  timeline: v.nullable(v.number()),
  startLsn: v.nullable(v.string()),
  stopLsn: v.nullable(v.string()),
  clusterBytes: v.number(),
  readDataBytes: v.number(),
  readWalBytes: v.number(),
  storedBytes: v.number(),
  compressed: v.boolean(),
  /** Null when server logs were not asked for. */
  readLogBytes: v.nullable(v.number()),
  problem: v.nullable(v.string()),
  damage: v.nullable(PageDamageSchema),
  /** Set in the lists of a repository whose cluster has been through pg_upgrade. */
  generation: v.optional(v.number()),
});

export type BackupSummary = v.InferOutput<typeof BackupSummarySchema>;

export function summarize(record: BackupRecord): BackupSummary {
  const { wal, sizes, combined, pin } = record;
  const { startedAt, endedAt } = ownTimes(record);
  return {
    id: record.id,
    mode: record.mode,
    status: record.status,
    parentId: record.parentId,
    startedAt: formatIsoTime(startedAt),
    endedAt: endedAt === null ? null : formatIsoTime(endedAt),
    combinedFrom: combined && { id: combined.sourceId, startedAt: formatIsoTime(record.startedAt) },
    pin: pin && { note: pin.note, until: pin.until === null ? null : formatIsoTime(pin.until) },
    timeline: wal?.timeline ?? null,
    startLsn: wal && formatLsn(wal.start),
    stopLsn: wal?.stop ? formatLsn(wal.stop) : null,
    clusterBytes: sizes.cluster,
    readDataBytes: sizes.readData,
    readWalBytes: sizes.readWal,
    storedBytes: sizes.stored,
    compressed: record.compressed,
    readLogBytes: record.logs?.readBytes ?? null,
    problem: record.problem,
    damage: record.content?.damage ?? null,
  };
}

/** What the dependency tracker decided about a backup, and why. */
export interface DecisionSummary extends Pick<Decision, 'keep' | 'verdict' | 'reason' | 'freeAt'> {
  readonly backup: BackupSummary;
}

export function summarizeDecision({ backup, ...ruling }: Decision): DecisionSummary {
  return { backup: summarize(backup), ...ruling };
}
