import { readFile, stat, writeFile } from 'node:fs/promises';
import { hostname } from 'node:os';
import { join } from 'node:path';

import { hasContent, holdsData } from '#catalog/backup-record';
import { isSamePlace } from '#catalog/journal';
import { ifExists, resolveLinks } from '#common/files';
import { MINUTE } from '#common/units';
import { currentTimeline, readControlFile } from '#postgres/cluster/control-file';
import { runningPostmaster } from '#postgres/server/postmaster';
import { parseHistory } from '#postgres/wal/timeline';
import { timelineOfName, walFileKind } from '#postgres/wal/wal-name';
import type { Repository } from '#repository/repository';

import { highestTimeline, notePrimary, noteSighting, updateJournal } from '../journal/sightings.js';
import type { Spool } from './spool.js';

/** In the spool: the server and the highest timeline for which the journal has been seen to. */
const LAST_LOOK = 'last-look';

/** Notes what a server's archiving says about the timeline that the cluster is on. */
export async function noteArchiver(
  repository: Repository,
  spool: Spool,
  name: string,
): Promise<void> {
  const { pgdata } = spool;
  if (walFileKind(name) === 'segment') return noteOngoing(repository, spool);
  if (walFileKind(name) !== 'history') return;

  // A standby can archive its primary's history files too.
  const timeline = timelineOfName(name);
  const control = await readControlFile(pgdata).catch(() => undefined);
  if (control?.state === 'in production' && currentTimeline(control) === timeline) {
    await noteFormerStandby(repository, pgdata, name);
    await noteSighting(repository, { kind: 'archiver', pgdata, timeline, known: timeline });
  }
}

/**
 * The backed-up directory speaks for the cluster only until that has moved. If it forks from a timeline
 * that began elsewhere, it has been a standby since, and may have been promoted for a test.
 */
async function noteFormerStandby(
  repository: Repository,
  pgdata: string,
  name: string,
): Promise<void> {
  const text = await ifExists(readFile(join(pgdata, 'pg_wal', name), 'utf8'));
  const parent = parseHistory(timelineOfName(name), text ?? '').ancestors.at(-1)?.timeline ?? 1;
  if (parent === 1 || !(await isBackedUp(repository, pgdata))) return;

  const place = { host: hostname(), pgdata: await resolveLinks(pgdata) };
  await updateJournal(repository, ({ sightings, sources }) => {
    const began = sightings.find((one) => one.kind === 'archiver' && one.timeline === parent);
    if (!began || isSamePlace(began, place)) return undefined;
    const note = sources.find((one) => isSamePlace(one, place)) ?? { ...place, walLink: null };
    return { sources: [...sources.filter((one) => one !== note), { ...note, standby: true }] };
  });
}

/**
 * The backed-up directory can be back on an older timeline with nobody having said so, as after its
 * volume was rolled back. This looks once for each start of the server, and then once a minute.
 */
async function noteOngoing(repository: Repository, spool: Spool): Promise<void> {
  const server = await runningPostmaster(spool.pgdata).catch(() => undefined);
  if (server?.status !== 'ready') return;

  const path = join(spool.path, LAST_LOOK);
  const run = `${server.pid} ${server.startedAt} `;
  const last = await ifExists(readFile(path, 'utf8'));
  const stats = await ifExists(stat(path));
  if (last?.startsWith(run) && Math.abs(Date.now() - (stats?.mtimeMs ?? 0)) < MINUTE) return;

  const highest = await highestTimeline(repository);
  if (highest > 1 && last !== run + highest && (await isBackedUp(repository, spool.pgdata))) {
    await notePrimary(repository, spool.pgdata);
  }
  // A full pg_wal is when archiving matters most.
  await spool
    .create()
    .then(() => writeFile(path, run + highest))
    .catch(() => {});
}

async function isBackedUp({ records }: Repository, pgdata: string): Promise<boolean> {
  const { backups, journal } = await records.load();
  const place = { host: hostname(), pgdata: await resolveLinks(pgdata) };
  const source = backups.filter(hasContent).find(holdsData)?.content.source;
  const wasStandby = journal.sources.some((one) => isSamePlace(one, place) && one.standby);
  return source !== undefined && isSamePlace(source, place) && !wasStandby;
}
