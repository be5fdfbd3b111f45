import { lackOf, type Needs } from '#catalog/formats';
import { PgmusterError, unlessCorrupt } from '#common/errors';
import { formatIsoTime } from '#common/time';
import { timelineOfName, walFileKind } from '#postgres/wal/wal-name';
import type { Repository } from '#repository/repository';
import type { WalHeader } from '#repository/wal/wal-object';

/** The last segments of so many timelines are looked at. The highest need not be the living one. */
const TIMELINES = 8;

/** Refuses while a pgmuster that could no longer open the repository holds a lease, since its next step would fail. */
export async function assertNoOlderAtWork({ leases }: Repository, needs: Needs): Promise<void> {
  for (const { operation, holder, reads } of await leases.live()) {
    const lack = lackOf(reads, needs);
    if (!lack) continue;
    throw new PgmusterError(
      'LOCKED',
      `a ${operation} is running on ${holder.host}, with a pgmuster that cannot read ${lack}`,
      {
        facts: { operation, host: holder.host, pid: holder.pid },
        hint: 'Nothing was changed. Let it end, upgrade pgmuster on that host, and run this again.',
      },
    );
  }
}

/**
 * An archiver and a stream hold no lease, but each WAL object says what its writer reads. That tells
 * only what ran last, and the host may have been upgraded since, so these are warnings.
 */
export async function findOlderWriters(repository: Repository, needs: Needs): Promise<string[]> {
  const warnings: string[] = [];
  const newest = await newestSegment(repository);
  const archiverLacks = newest && lackOf(newest.reads, needs);
  if (archiverLacks) {
    warnings.push(
      `the newest WAL, ${newest.name} of ${formatIsoTime(newest.writtenAt)}, was stored by a pgmuster that cannot read ${archiverLacks}. If archive_command still runs that, archiving fails after the upgrade; "pgmuster check" on the primary tries it`,
    );
  }

  const { stream, wal } = repository;
  const streamed = (await stream.names()).at(-1);
  const isOpen = streamed !== undefined && (await wal.storedSize(streamed)) === undefined;
  const note = isOpen ? await stream.readNote(streamed) : undefined;
  const streamLacks = note && lackOf(note.reads, needs);
  if (streamLacks) {
    warnings.push(
      `the stream that began ${streamed} cannot read ${streamLacks}. It goes on after the upgrade, but cannot be started again: upgrade its host, and restart it`,
    );
  }
  return warnings;
}

async function newestSegment({ wal }: Repository): Promise<WalHeader | undefined> {
  const segments = (await wal.names.all()).filter((name) => walFileKind(name) === 'segment');
  const lasts = new Map(segments.map((name) => [timelineOfName(name), name]));
  const headers = await Promise.all(
    [...lasts.values()].slice(-TIMELINES).map((name) => unlessCorrupt(wal.header(name))),
  );
  return headers
    .filter((header) => header !== undefined)
    .sort((a, b) => a.writtenAt - b.writtenAt)
    .at(-1);
}
