import type { Standing } from '#postgres/client/standby-names';
import type { History } from '#postgres/wal/timeline';

/** What a stream asks of its server beside the WAL: in SQL, or for a remote cluster by replication commands. */
export interface ServerControl extends AsyncDisposable {
  /** A pooler stands between. */
  readonly isPooled: boolean;
  /** What synchronous_standby_names makes of a receiver of that name. */
  standing(name: string): Promise<Standing>;
  /** Throws unless the stream may run on this server. */
  admit(slot: string): Promise<{ isStandby: boolean }>;
  /** Makes the slot, or replaces a lost one, and returns the position from which it keeps WAL. */
  ensureSlot(slot: string, history: History): Promise<number>;
  /** Moves an idle slot on. False if it is gone or lost. */
  advanceSlot(slot: string, to: number): Promise<boolean>;
  /** On a server that is no longer the primary, the slot would keep WAL for ever. */
  releaseSlot(slot: string): Promise<void>;
}
