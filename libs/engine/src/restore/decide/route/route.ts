import type { DataBackup } from '#catalog/backup-record';
import type { Catalog } from '#catalog/catalog';
import type { LivingHistory } from '#catalog/living-history';
import type { PgmusterError } from '#common/errors';
import type { Lsn } from '#postgres/wal/lsn';
import type { RecoveryPoint } from '#postgres/wal/recovery-target';
import type { History } from '#postgres/wal/timeline';
import type { Timestamp } from '#postgres/wal/timestamp';

import type { WalReplay, WalScan } from '../../../wal/follow-wal.js';
import type { LostHistory, WalInventory } from '../../../wal/wal-inventory.js';
import type { RestoreRequest } from '../../restore-request.js';

export interface RouteQuestion {
  readonly request: RestoreRequest;
  readonly catalog: Catalog;
  readonly inventory: WalInventory;
  readonly living: LivingHistory;
  /** The timeline of the destination, if that is the cluster's own directory. */
  readonly ofDestination: number | undefined;
  /** The id of the only backup to start from. Unlike `backupId`, it has no say in the timeline. */
  readonly startFrom?: string;
  readonly seenWhole?: SeenWhole;
}

/** At this time, the cluster was on this timeline, and the WAL at hand had all its commits. */
export interface SeenWhole {
  readonly timeline: number;
  readonly at: number;
}

/** A chain of backups, a timeline, and WAL that is proven to lead along it to the target. */
export interface Route {
  /** The backup to start from is first, and its FULL last. */
  readonly chain: DataBackup[];
  readonly history: History;
  /** Why it is that timeline. */
  readonly timelineReason: string;
  readonly replay: WalReplay;
  /** What the server is told; not always what was asked for. */
  readonly point: RecoveryPoint;
  /** Set when the recovery stops before the replay's last record, with the same rows. */
  readonly stopsEarlyAt?: Lsn;
  readonly warnings: string[];
}

/** What a search for a route has found. Only a failure to read, such as an outage, is thrown. */
export type Outcome = Reached | Miss;

export interface Reached {
  readonly kind: 'reached';
  readonly route: Route;
}

export type Miss =
  /** The WAL is whole, and ends before the target. */
  | { readonly kind: 'unreachable'; readonly history: History; readonly replay: WalReplay }
  /** The WAL goes on beyond a place that recovery cannot pass. */
  | { readonly kind: 'gap'; readonly history: History; readonly replay: WalReplay }
  /** A stored segment is not what was written. `scan` is set if it lies before the target. */
  | { readonly kind: 'rotten'; readonly damage: PgmusterError; readonly scan?: WalScan }
  /** No backup ends before the target. */
  | { readonly kind: 'no-backup'; readonly history: History }
  /** The backup that was named does not lead to the target. */
  | { readonly kind: 'wrong-backup'; readonly history: History; readonly backupId: string }
  | { readonly kind: 'broken-chain'; readonly tip: DataBackup }
  /** An earlier timeline has commits before the target's time that this one lacks. */
  | {
      readonly kind: 'ambiguous';
      readonly history: History;
      readonly other: { readonly timeline: number; readonly lastCommit: Timestamp };
    }
  | { readonly kind: 'lost-history'; readonly lost: LostHistory }
  | { readonly kind: 'unknown-timeline'; readonly timeline: number };

/** The route as an outcome, with more warnings. */
export function reached(route: Route, ...warnings: string[]): Reached {
  return { kind: 'reached', route: { ...route, warnings: [...route.warnings, ...warnings] } };
}

/** The time of the last commit that a route replays; failing that, of its backup. */
export function lastCommitTime({ replay, chain }: Route): Timestamp {
  return replay.lastCommit?.time ?? BigInt(chain[0]!.content.checkpointAt) * 1000n;
}
