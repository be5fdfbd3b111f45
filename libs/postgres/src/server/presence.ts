/**
 * What the process with the id in postmaster.pid is, in our own process namespace.
 * - "server": one of PostgreSQL's that works in this data directory.
 * - "neighbour": one of PostgreSQL's that works in another directory.
 * - "opaque": it could be the server, but we may not see where it works.
 * - "other": another program's, another user's, or one that has ended and is not yet reaped.
 */
export type ProcessKind = 'server' | 'neighbour' | 'opaque' | 'other' | 'none';

/** What can be found out about the server that wrote a postmaster.pid. No server's clock is part of it. */
export interface ServerEvidence {
  readonly process: ProcessKind;
  /**
   * Whether any of PostgreSQL's processes works in the directory. A host sees those of its
   * containers. "unseen" means that there may be some that we cannot see.
   */
  readonly workers: 'some' | 'none' | 'unseen';
  /**
   * The shared memory segment that the file names, which containers of one pod share.
   * - "held": it is in use, and the process with the file's id made it.
   * - "attached": it is in use, and its maker is gone or out of sight.
   * - "a neighbour's": the server of another directory made it.
   * - "abandoned": it is there and nothing uses it, as after a kill.
   * - "absent": it is gone, or in another IPC namespace.
   * - "unknown": the file names none, or the system does not list them.
   */
  readonly memory: 'held' | 'attached' | "a neighbour's" | 'abandoned' | 'absent' | 'unknown';
  /** The socket whose lock file names the same server. It works through any shared volume. */
  readonly socket: 'answers' | 'refuses' | 'absent';
  /** Whether the file was written in another directory, and came here in a copy. */
  readonly isCopied: boolean;
  readonly isFromBeforeBoot: boolean;
  /** Whether other hosts may use the file system, as with NFS. */
  readonly isOnNetwork: boolean;
}

/**
 * - "here": the server runs, and the id in the file is its id for us too. Only then may it be signalled.
 * - "elsewhere": it runs in another process namespace, or its children have outlived it.
 * - "gone": the file is stale.
 * - "unknown": a server that crashed in its container looks just like one that still runs there.
 */
export type Presence = 'here' | 'elsewhere' | 'gone' | 'unknown';

export function judgePresence(evidence: ServerEvidence): Presence {
  const { process, workers, memory, socket, isOnNetwork } = evidence;
  if (process === 'server') return 'here';
  if (workers === 'some') return 'elsewhere';

  // The process, the memory and the socket that a copied file names are the original's.
  if (memory === "a neighbour's" || (evidence.isCopied && !isOnNetwork)) return 'gone';

  if (process === 'opaque' && (memory === 'held' || memory === 'unknown')) return 'here';
  if (memory === 'held' || memory === 'attached' || socket === 'answers') return 'elsewhere';
  if (memory === 'abandoned') return 'gone';

  // The rest speaks only of this host.
  if (isOnNetwork) return 'unknown';
  const isGone = workers === 'none' || socket === 'refuses' || evidence.isFromBeforeBoot;
  return isGone ? 'gone' : 'unknown';
}
