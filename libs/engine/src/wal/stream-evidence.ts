import { segmentOnPath, type History } from '#postgres/wal/timeline';
import type { Repository } from '#repository/repository';

/**
 * A role with only REPLICATION cannot see whether a slot is in use. So a remote stream holds a lease
 * of this name while it is connected, which keeps nobody else from anything.
 */
export function streamLease(slot: string): string {
  return `stream ${slot}`;
}

/** The slots of the remote streams that are connected now. */
export async function runningStreams({ leases }: Repository): Promise<string[]> {
  return (await leases.operations()).flatMap((name) => /^stream (.+)$/.exec(name)?.[1] ?? []);
}

/** Whether the repository has the segment in which the WAL before `position` ends, at least that far. */
export async function isStoredUpTo(
  { wal, stream, cluster: { walSegmentSize } }: Repository,
  history: History,
  position: number,
): Promise<boolean> {
  const number = Math.floor((position - 1) / walSegmentSize);
  const name = segmentOnPath(history, number, walSegmentSize);
  const isWhole = async (): Promise<boolean> => (await wal.storedSize(name)) !== undefined;
  if (await isWhole()) return true;
  const length = (await stream.read(name))?.length ?? 0;
  // The pieces go when the segment is stored whole.
  return length >= position - number * walSegmentSize || (await isWhole());
}
