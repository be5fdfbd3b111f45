import { lstat, realpath } from 'node:fs/promises';
import { hostname } from 'node:os';
import { join } from 'node:path';

import { isSamePlace, marksOf, type Journal, type Sighting } from '#catalog/journal';
import { isUnwritable } from '#common/errors';
import { resolveLinks } from '#common/files';
import { currentTimeline, readControlFile } from '#postgres/cluster/control-file';
import { runningPostmaster } from '#postgres/server/postmaster';
import { timelineOfName } from '#postgres/wal/wal-name';
import type { Repository } from '#repository/repository';

import type { Operation } from '../operation.js';

export async function highestTimeline({ wal }: Repository): Promise<number> {
  return Math.max(1, ...(await wal.historyNames()).map(timelineOfName));
}

/** A read-only or full repository must not stop what is being noted. */
export async function updateJournal(
  { journal }: Repository,
  change: (journal: Journal) => Partial<Journal> | undefined,
): Promise<void> {
  await journal.update(change).catch((error: unknown) => {
    if (!isUnwritable(error)) throw error;
  });
}

/** Notes what this host has seen or done, as evidence of the living history. */
export async function noteSighting(
  repository: Repository,
  seen: Pick<Sighting, 'kind' | 'pgdata' | 'timeline' | 'known'> &
    Partial<Pick<Sighting, 'landing'>>,
): Promise<void> {
  const { backups, journal } = await repository.records.load();
  const sighting: Sighting = {
    landing: null,
    ...seen,
    host: hostname(),
    pgdata: await resolveLinks(seen.pgdata),
    marks: marksOf(backups, journal.sightings.at(-1)?.marks),
    at: Date.now(),
  };

  // What is merely seen counts when it is first seen, or when that place was last seen otherwise.
  const isRepeat = (sightings: readonly Sighting[]): boolean => {
    const { kind, timeline, known, at } = sighting;
    const same = sightings.filter((one) => one.kind === kind);
    if (kind === 'archiver') return same.some((one) => one.timeline === timeline);
    if (kind !== 'primary') return same.some((one) => one.at === at && isSamePlace(one, sighting));
    const last = sightings.findLast((one) => isSamePlace(one, sighting));
    return last?.kind === kind && last.timeline === timeline && last.known === known;
  };
  if (isRepeat(journal.sightings)) return;
  await updateJournal(repository, ({ sightings }) =>
    isRepeat(sightings) ? undefined : { sightings: [...sightings, sighting] },
  );
}

/** The timeline of the repository's cluster, if it runs as a primary in this directory. */
export async function primaryTimeline(
  { cluster }: Repository,
  pgdata: string,
): Promise<number | undefined> {
  const control = await readControlFile(pgdata).catch(() => undefined);
  const isPrimary =
    control?.systemIdentifier === cluster.systemIdentifier &&
    control.state === 'in production' &&
    (await runningPostmaster(pgdata).catch(() => undefined))?.status === 'ready';
  return isPrimary ? currentTimeline(control) : undefined;
}

/** Notes the cluster's primary, if it runs here and there is more than one timeline to choose from. */
export async function notePrimary(repository: Repository, pgdata: string): Promise<void> {
  // The forks first: a primary that is seen afterwards has outlived them.
  const highest = await highestTimeline(repository);
  const timeline = await primaryTimeline(repository, pgdata);
  if (timeline === undefined || Math.max(highest, timeline) === 1) return;
  const known = Math.max(highest, timeline);
  await noteSighting(repository, { kind: 'primary', pgdata, timeline, known });
}

/** Notes what a restore must know of a directory that is being backed up. */
export async function noteSource({ repository }: Operation, directory: string): Promise<void> {
  const pgdata = await realpath(directory);
  const wal = join(pgdata, 'pg_wal');
  const note = {
    host: hostname(),
    pgdata,
    walLink: (await lstat(wal)).isSymbolicLink() ? await realpath(wal) : null,
    standby: (await readControlFile(pgdata)).state !== 'in production',
  };

  await updateJournal(repository, ({ sources }) => {
    const before = sources.find((one) => isSamePlace(one, note));
    const { walLink = null, standby = false } = before ?? {};
    if (walLink === note.walLink && standby === note.standby) return undefined;
    return { sources: [...sources.filter((one) => one !== before), { ...before, ...note }] };
  });
  await notePrimary(repository, pgdata);
}
