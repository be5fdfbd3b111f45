import * as v from 'valibot';

import { mapConcurrently } from '#common/concurrency';
import { PgmusterError, hasCode } from '#common/errors';
import { DAY, MIB } from '#common/units';
import { parseSegmentName, segmentName, timelineOfName, walFileKind } from '#postgres/wal/wal-name';
import { copyWalFile } from '#repository/copying/copy-wal';
import { assertSameWal, tellingNames } from '#repository/copying/same-wal';
import { readDerived } from '#repository/derived';
import {
  CATALOG_PREFIX,
  HISTORY_PREFIX,
  MIRRORED_WAL_KEY,
  WAL_PREFIX,
  revisionsOf,
} from '#repository/layout';
import { listCatalogNames } from '#repository/records/catalog-listing';
import type { Repository } from '#repository/repository';
import { archivedKey, walNamesIn } from '#repository/wal/wal-names';

import { needsOf } from '../retention/expire-wal.js';
import { copyHorizon, copyJournal, noteProgress } from './mirror-documents.js';
import { copyTail, listTail } from './mirror-tail.js';
import { digestOf, listTagged, type Pass } from './pass.js';

/** So many segments before a timeline's last are looked at again, for those that come out of turn. */
const MARGIN = 200;
/** Between two comparisons of everything, only so many of the last timelines are looked at. */
const WATCHED_TIMELINES = 3;
const BYTES_UNDER_WAY = 128 * MIB;

const WalName = v.pipe(v.string(), v.regex(/^[0-9A-F]{8}[\w.]+$/));

const StateSchema = v.object({
  source: v.string(),
  /** Of the source's listings, when all in them had been copied. */
  digest: v.nullable(v.string()),
  histories: v.string(),
  /** The last name that has been copied, of each timeline. */
  marks: v.array(v.pipe(v.string(), v.regex(/^[0-9A-F]{24}/))),
  /** The timeline that has last grown. */
  growing: v.nullable(v.number()),
  damaged: v.array(WalName),
  comparedAt: v.number(),
});
type State = v.InferOutput<typeof StateSchema>;

/** Brings the mirror's WAL up to date. With `mayCompareAll`, it looks for what the mirror has lost, once a day. */
export async function mirrorWal(pass: Pass, mayCompareAll = false): Promise<void> {
  const { from, to } = pass;
  const source = digestOf(from.address);
  // In this order, whatever is listed has all that came before it.
  const [stored, tail] = await Promise.all([
    readDerived(to, MIRRORED_WAL_KEY, StateSchema),
    listTail(from),
  ]);
  if (from.isPast && stored && stored.source !== source) throw notClean(to);

  const state = stored?.source === source && !pass.recheck ? stored : undefined;
  const isDue = !state || (mayCompareAll && Math.abs(Date.now() - state.comparedAt) > DAY);
  let watched = isDue ? undefined : watchedFrom(state, from);
  let names = await listWal(from, watched);
  const historyKeys = await listTagged(from.store, HISTORY_PREFIX);
  const histories = digestOf(historyKeys);
  if (state && watched) {
    const hasSameHistories = state.histories === histories;
    if (hasSameHistories && state.digest === digestOf([tail, names])) return;
    // A source that has been set back writes below what is watched.
    const isSetBack = state.marks.filter(isWatched(watched)).some((mark) => !names.includes(mark));
    if (!hasSameHistories || isSetBack) {
      watched = undefined;
      names = await listWal(from, watched);
    }
  }

  const historyNames = watched ? [] : walNamesIn(historyKeys.map(({ key }) => key));
  const [there, itsHistories] = await Promise.all([
    listWal(to, watched),
    watched ? [] : to.wal.historyNames(),
  ]);

  const has = new Set([...there, ...itsHistories]);
  const lacking = [...new Set([...names, ...historyNames, ...(state?.damaged ?? [])])].filter(
    (name) => !has.has(name),
  );
  const marks = state?.marks ?? [];
  const lastNames = new Map(names.map((name) => [timelineOfName(name), name]));
  const changed = new Set(
    [...lacking, ...lastNames.values().filter((name) => !marks.includes(name))].map(timelineOfName),
  );
  const doubted = names.filter((name) => !watched || changed.has(timelineOfName(name)));
  await assertSameWal(from, to, tellingNames([...doubted, ...historyNames], [...has]));

  if (!watched && there.length === 0 && !pass.isDry) await copyHorizon(pass);
  const wanted = await notExpired(to, lacking.sort(), marks);
  if (pass.isDry) return wanted.forEach((name) => pass.walFiles.push(name));

  // Until the mirror has a backup, no restore can meet a hole that an interrupted run leaves.
  const isInUse =
    Boolean(stored) || (await to.store.children(CATALOG_PREFIX)).some((name) => /^\d/.test(name));
  const damaged = await copyWalFiles(pass, wanted, isInUse);
  const isWhole = await copyTail(pass, tail, new Set([...has, ...pass.walFiles]));
  await copyJournal(pass);

  const grown = wanted.findLast((name) => marks.some((mark) => isBeyond(name, mark)));
  const kept = watched ? marks : [];
  const next = {
    marks: [
      ...new Map([...kept, ...names].sort().map((name) => [timelineOfName(name), name])).values(),
    ],
    growing: grown ? timelineOfName(grown) : (state?.growing ?? null),
  };
  const seen = digestOf([tail, names.filter(isWatched(watchedFrom(next, from)))]);
  await noteProgress(pass, MIRRORED_WAL_KEY, {
    ...next,
    source,
    digest: isWhole && damaged.length === 0 ? seen : null,
    histories,
    damaged,
    comparedAt: watched ? state!.comparedAt : Date.now(),
  } satisfies State);
}

/** Copies archived files side by side, and returns the names of the damaged ones. `inOrder`, none appears before those ahead of it. */
export async function copyWalFiles(
  pass: Pass,
  names: readonly string[],
  inOrder: boolean,
): Promise<string[]> {
  const lanes = Math.max(
    1,
    Math.min(16, Math.floor(BYTES_UNDER_WAY / pass.from.cluster.walSegmentSize)),
  );
  const damaged: string[] = [];
  const copy = async (name: string, after: Promise<void> | undefined): Promise<void> => {
    try {
      pass.signal.throwIfAborted();
      if (await copyWalFile(pass, name, { after })) pass.walFiles.push(name);
    } catch (error) {
      if (!hasCode(error, 'CORRUPT_DATA')) throw error;
      damaged.push(name);
      pass.problems.push(error.message);
    }
    await after;
  };

  let last: Promise<void> | undefined;
  await mapConcurrently(names, lanes, (name) => (last = copy(name, inOrder ? last : undefined)));
  return damaged;
}

function isBeyond(name: string, mark: string): boolean {
  return name > mark && timelineOfName(name) === timelineOfName(mark);
}

/** The names from which the watched timelines are listed, in order. The last stands for all later timelines too. */
function watchedFrom(
  { marks, growing }: Pick<State, 'marks' | 'growing'>,
  { cluster }: Repository,
): string[] {
  const starts = marks
    .filter((mark, i) => i >= marks.length - WATCHED_TIMELINES || timelineOfName(mark) === growing)
    .map((mark) => parseSegmentName(mark, cluster.walSegmentSize))
    .map(({ timeline, number }) => ({ timeline, number: Math.max(0, number - MARGIN) }));
  return (starts.length > 0 ? starts : [{ timeline: 0, number: 0 }]).map((start) =>
    segmentName(start, cluster.walSegmentSize),
  );
}

function isWatched(starts: readonly string[]): (name: string) => boolean {
  return (name) => name > starts.at(-1)! || starts.some((start) => isBeyond(name, start));
}

async function listWal(
  { capabilities: { partialListing }, wal }: Repository,
  starts: readonly string[] | undefined,
): Promise<string[]> {
  if (!starts) return wal.names.all();
  if (!partialListing) return (await wal.names.all()).filter(isWatched(starts));
  const listings = await Promise.all(
    starts.map((start) =>
      partialListing.listFrom(
        WAL_PREFIX + (start === starts.at(-1) ? '' : start.slice(0, 8)),
        archivedKey(start),
      ),
    ),
  );
  return walNamesIn(listings.flat().map(({ key }) => key)).sort();
}

/** What lies before a mark has been copied once, and comes again only if the mirror's own retention would keep it. */
async function notExpired(
  mirror: Repository,
  names: readonly string[],
  marks: readonly string[],
): Promise<readonly string[]> {
  const isOld = (name: string): boolean =>
    walFileKind(name) !== 'history' && marks.some((mark) => name === mark || isBeyond(mark, name));
  if (!names.some(isOld)) return names;

  const { records, store, cluster, isSealed } = mirror;
  const hidesHorizon =
    isSealed &&
    revisionsOf('wal-horizon', await listCatalogNames(store, 'wal-horizon.')).length > 0;
  const isNeeded = await needsOf(mirror, await records.load());
  return names.filter(
    (name) =>
      !isOld(name) || (!hidesHorizon && isNeeded(parseSegmentName(name, cluster.walSegmentSize))),
  );
}

function notClean({ address }: Repository): PgmusterError {
  return new PgmusterError(
    'REPOSITORY_NOT_EMPTY',
    `"${address}" is a mirror of something else than that moment`,
    {
      facts: { path: address },
      hint: 'With --as-of, give a new or empty place, so that nothing later is in it.',
    },
  );
}
