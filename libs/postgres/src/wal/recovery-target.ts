import { formatLsn, type Lsn } from './lsn.js';
import { formatTimestamp, type Timestamp } from './timestamp.js';

/** Where a recovery stops. `inclusive` is PostgreSQL's, and true when unset. */
export type RecoveryPoint =
  | { readonly kind: 'end' }
  | { readonly kind: 'immediate' }
  | { readonly kind: 'time'; readonly time: Timestamp; readonly inclusive?: boolean }
  | { readonly kind: 'xid'; readonly xid: number; readonly inclusive?: boolean }
  | { readonly kind: 'lsn'; readonly lsn: Lsn; readonly inclusive?: boolean }
  | { readonly kind: 'name'; readonly name: string };

export const RECOVERY_ACTIONS = ['pause', 'promote', 'shutdown'] as const;
export type RecoveryAction = (typeof RECOVERY_ACTIONS)[number];

export interface RecoveryTarget {
  readonly point: RecoveryPoint;
  /** Unset, it is the living history. "current" is the destination's timeline, else the backup's. */
  readonly timeline?: number | 'latest' | 'current';
  readonly action?: RecoveryAction;
}

export function describePoint(point: RecoveryPoint): string {
  switch (point.kind) {
    case 'end':
      return 'the end of WAL';
    case 'immediate':
      return 'the end of the backup';
    case 'time':
      return `time ${formatTimestamp(point.time)}`;
    case 'xid':
      return `${point.inclusive === false ? 'the moment before ' : ''}transaction ${point.xid}`;
    case 'lsn':
      return `LSN ${formatLsn(point.lsn)}`;
    case 'name':
      return `restore point "${point.name}"`;
  }
}
