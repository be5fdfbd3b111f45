import { PgmusterError } from '#common/errors';
import { formatIsoTime, namesZone, parseTimeOrAge } from '#common/time';
import { parseDuration } from '#common/units';

export const EVENT_KINDS = [
  'drop-table',
  'drop-database',
  'truncate',
  'delete',
  'update',
  'rewrite',
  'restore-point',
  'drop-column',
  'drop-schema',
  /** Only where a transaction is asked for by its id. */
  'insert',
] as const;
export type EventKind = (typeof EVENT_KINDS)[number];

/** Something in the WAL that a person may want to go back before. */
export interface WalEvent {
  /** Of its commit. */
  readonly time: string;
  readonly kind: EventKind;
  /** Its OID, if its name cannot be found. */
  readonly database: string | null;
  /** `schema.name` as SQL needs it, before the transaction. Its filenode, if its name cannot be found. */
  readonly table: string | null;
  /** Of an insert, a delete or an update. WAL does not say how many rows a drop or a truncation takes. */
  readonly rows: number | null;
  /** The transaction began before the WAL that is kept, so it may have changed more rows. */
  readonly atLeast?: true;
  /** About how many rows the table had, if it is small and nearly all of them were hit. */
  readonly tableRows?: number;
  /** Null for a restore point. */
  readonly xid: number | null;
  readonly lsn: string;
  readonly timeline: number;
  /** Set once the cluster has been through pg_upgrade. Its id and its LSN mean nothing in another. */
  readonly generation?: number;
  /** Of a restore point, or of a dropped column or schema, which is quoted as SQL needs it. */
  readonly name?: string;
}

export const EVENT_GROUPINGS = ['transaction', 'table'] as const;
export type EventGrouping = (typeof EVENT_GROUPINGS)[number];

/** Refuses what makes no sense beside the ids of transactions, which are shown whole whenever they committed. */
export function assertFitsXids(typed: {
  xids?: readonly string[];
  since?: string;
  until?: string;
  minRows?: number;
  by?: string;
}): void {
  const [other] = [
    typed.since !== undefined && '--since',
    typed.until !== undefined && '--until',
    typed.minRows !== undefined && '--min-rows',
    typed.by === 'table' && '--by table',
  ].filter(Boolean);
  if (typed.xids === undefined || !other) return;
  throw new PgmusterError('INVALID_ARGUMENT', `--xid and ${other} do not go together`, {
    hint: 'With --xid, all that the transaction did is shown, whenever it committed.',
  });
}

const DEFAULT_AGE = '7d';

/** The time that a look at events covers, in milliseconds since 1970. `until` is the first that is left out. */
export function parsePeriod(
  typed: { since?: string; until?: string },
  options: { needsOffset: boolean },
): { since: number; until?: number } {
  const until = typed.until === undefined ? undefined : parseTimeOrAge(typed.until, options).end;
  const since =
    typed.since === undefined
      ? (until ?? Date.now()) - parseDuration(DEFAULT_AGE)
      : parseTimeOrAge(typed.since, options).start;
  if (since < (until ?? Infinity)) return { since, until };

  throw new PgmusterError('INVALID_ARGUMENT', 'the time to look at ends before it begins', {
    facts: { since: typed.since, until: typed.until },
    hint: 'Give the earlier time as --since, and the later one as --until.',
  });
}

/** The same period with offsets in place of zones' names, as every released agent reads it. */
export function spellOutPeriod<Period extends { since?: string; until?: string }>(
  period: Period,
): Period {
  const { since = '', until = '' } = period;
  return {
    ...period,
    ...(namesZone(since) && { since: formatIsoTime(parseTimeOrAge(since).start) }),
    ...(namesZone(until) && { until: formatIsoTime(parseTimeOrAge(until).end - 1) }),
  };
}
