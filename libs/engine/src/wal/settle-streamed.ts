import { extentOf } from '#postgres/wal/wal-reader';
import type { Repository } from '#repository/repository';

/**
 * Clears up after a stream that was killed: stores each segment that its pieces finish, and removes the
 * pieces of those that are archived.
 */
export async function settleStreamed({ stream, wal, cluster }: Repository): Promise<void> {
  for (const name of await stream.names()) {
    if ((await wal.storedSize(name)) === undefined) {
      const segment = await stream.read(name);
      if (!segment || segment.isBroken) continue;
      if (segment.length < cluster.walSegmentSize && !extentOf(segment.bytes).finished) continue;
      await wal.archive(segment, true);
    }
    await stream.remove(name);
  }
}
