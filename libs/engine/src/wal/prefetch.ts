import { readFile, rename, stat, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';

import { mapConcurrently } from '#common/concurrency';
import { ifExists, replaceFile, syncPath } from '#common/files';
import { isProcessAlive } from '#common/processes';
import { MINUTE } from '#common/units';
import { runningPostmaster } from '#postgres/server/postmaster';
import { parseSegmentName, segmentName, timelineOfName, walFileKind } from '#postgres/wal/wal-name';

import type { Operation } from '../operation.js';
import type { Spool } from './spool.js';

const IDLE_LIMIT = 10 * MINUTE;

const WANTED = 'wanted';
const PID = 'prefetch.pid';

async function isRecovering({ pgdata }: Spool): Promise<boolean> {
  const signals = await Promise.all(
    ['recovery.signal', 'standby.signal'].map((name) => ifExists(stat(join(pgdata, name)))),
  );
  return signals.some(Boolean) && (await runningPostmaster(pgdata)) !== undefined;
}

function following({ repository }: Operation, name: string): string {
  const { walSegmentSize } = repository.cluster;
  const { timeline, number } = parseSegmentName(name, walSegmentSize);
  return segmentName({ timeline, number: number + 1 }, walSegmentSize);
}

/** Tells the prefetcher that the recovery has reached `name`. Says whether one must be started. */
export async function needsPrefetcher(op: Operation, spool: Spool, name: string): Promise<boolean> {
  if (walFileKind(name) !== 'segment' || !(await isRecovering(spool))) return false;
  if ((await spool.yieldRoom(op.repository.cluster.walSegmentSize)) === 0) return false;

  const pid = Number(await ifExists(readFile(join(spool.path, PID), 'utf8')));
  const runs = pid > 0 && isProcessAlive(pid);
  const next = following(op, name);
  const isHere =
    (await ifExists(stat(spool.storedPath(next)))) ??
    (op.arclogPath !== undefined && (await ifExists(stat(join(op.arclogPath, next)))));
  if (!runs && !isHere && (await op.repository.wal.storedSize(next)) === undefined) return false;

  await spool.create();
  await writeFile(join(spool.path, WANTED), name);
  return !runs;
}

/**
 * A recovery asks for each history file of its past, and for some many times. After the first, the
 * launcher finds them all in the spool. They never change.
 */
export async function spoolHistories(
  op: Operation,
  spool: Spool,
  name: string,
  call: string,
): Promise<void> {
  if (walFileKind(name) !== 'history' || !(await isRecovering(spool))) return;

  const { wal } = op.repository;
  const present = await spool.names();
  const lacking = (await wal.historyNames()).filter(
    (one) => one === name || !present.includes(one),
  );
  await spool.create();
  await mapConcurrently(await wal.historyFiles(lacking), 16, async (file) => {
    wal.assertOwn(file);
    await replaceFile(join(spool.path, file.name), file.bytes);
    await spool.note(file.name, 'fetched', call, name);
  });
}

export function notePrefetcher(spool: Spool, pid: number): Promise<void> {
  return writeFile(join(spool.path, PID), `${pid}\n`);
}

/**
 * Keeps the segments after `name` ready in the spool while the server replays, in a process of its
 * own. It ends with the recovery, the WAL or the room. After any failure the server's own call finds
 * the cause.
 */
export async function prefetch(
  op: Operation,
  spool: Spool,
  name: string,
  call: string,
): Promise<void> {
  const { walSegmentSize } = op.repository.cluster;
  const underWay = new Map<string, Promise<void>>();
  let last = name;
  let exhausted = false;
  let busyAt = Date.now();

  // The note comes first: it tells the launcher to wait for the file, and not to fetch it again.
  const begin = async (next: string): Promise<void> => {
    await spool.note(next, 'fetched', call, name);
    const fetching = fetchInto(op, spool, next).then((found) => {
      underWay.delete(next);
      if (found) busyAt = Date.now();
      else if (timelineOfName(next) === timelineOfName(last)) exhausted = true;
    });
    underWay.set(next, fetching);
  };

  try {
    while (!op.signal.aborted && Date.now() - busyAt < IDLE_LIMIT && (await isRecovering(spool))) {
      // The server has overtaken us, or gone on to another timeline.
      const wanted = await readFile(join(spool.path, WANTED), 'utf8');
      if (walFileKind(wanted) && wanted > last) {
        last = wanted;
        exhausted = false;
      }

      const taken = await tidy(spool, wanted, [...underWay.keys()]);
      const ahead = await spool.yieldRoom(walSegmentSize);
      if (ahead === 0 || (exhausted && taken === 0)) return;

      for (let room = ahead - taken; room > 0 && !exhausted; room--) {
        last = following(op, last);
        await begin(last);
      }
      await sleep(Math.min(200, 20 + (Date.now() - busyAt) / 10));
    }
  } finally {
    await Promise.all(underWay.values());
    const kept = (await isRecovering(spool))
      ? /\.(pushed|stored|planned)$|\.history/
      : /\.(pushed|stored)$/;
    const ours = (await spool.names()).filter(
      (entry) => !kept.test(entry) && entry !== 'last-error',
    );
    await spool.remove(ours);
  }
}

/** Says whether the segment is now in the spool. Otherwise its note is taken back. */
async function fetchInto(
  { pool, arclogPath, repository }: Operation,
  spool: Spool,
  name: string,
): Promise<boolean> {
  const path = join(spool.path, `${name}.incoming`);
  try {
    // No thread waits for a bucket, so that all the segments ahead are on their way at once.
    const leftAt = (await ifExists(stat(spool.storedPath(name)))) && spool.storedPath(name);
    const object =
      repository.capabilities.hasCostlyRequests && !leftAt
        ? await repository.wal.fetch(name)
        : undefined;
    if (await pool.run('spoolWalFile', { name, path, arclogPath, object, leftAt })) {
      // The server syncs each file before it replays it, and finds this done.
      await syncPath(path);
      await rename(path, join(spool.path, name));
      return true;
    }
  } catch {
    // The server's own call reports it.
  }
  await spool.remove([`${name}.fetched`, `${name}.incoming`]).catch(() => {});
  return false;
}

/** Removes what the server has passed, and returns how many segments wait or are under way. */
async function tidy(spool: Spool, wanted: string, underWay: readonly string[]): Promise<number> {
  const names = await spool.names();
  const waiting = names.filter((entry) => walFileKind(entry) === 'segment' && entry > wanted);
  const taken = new Set([...waiting, ...underWay]);
  // The server asks for the last two segments once more when its recovery ends.
  const stored = names.filter((entry) => entry.endsWith('.stored')).sort();
  const passed = stored.filter((entry) => entry < ([...taken].sort()[0] ?? wanted)).slice(0, -2);
  const isSpent = (entry: string): boolean =>
    (/^[0-9A-F]{24}(\.fetched)?$/.test(entry) && !taken.has(entry.slice(0, 24))) ||
    passed.includes(entry);

  await spool.remove(names.filter(isSpent));
  return taken.size;
}
