/** An agent that serves a cluster, as its last heartbeat has it. */
export interface Reporter {
  readonly isPrimary: boolean;
  /** It is online, and can read its repository. */
  readonly isAble: boolean;
}

export interface Arrival {
  /** Null before its first heartbeat. */
  readonly sender: Pick<Reporter, 'isPrimary'> | null;
  /** The agent whose report describes the cluster now. Null if none that serves it does. */
  readonly speaker: Reporter | 'the sender' | null;
  /** The report has a backup in common with the API's list, or nothing speaks against that. */
  readonly isSameRepository: boolean;
}

/**
 * What becomes of a catalog report, when several agents serve a cluster. One `describes` it: by choice
 * the primary's, which alone sees the WAL in its archive directory. The others keep the list of backups
 * up to date, unless they look at another repository.
 */
export function receptionOf({
  sender,
  speaker,
  isSameRepository,
}: Arrival): 'describes' | 'lists' | 'ignored' {
  if (speaker === null || speaker === 'the sender') return 'describes';
  const primarySpeaks = speaker.isAble && speaker.isPrimary;
  if (sender?.isPrimary && !primarySpeaks) return 'describes';
  if (!isSameRepository) return 'ignored';
  return primarySpeaks ? 'lists' : 'describes';
}
