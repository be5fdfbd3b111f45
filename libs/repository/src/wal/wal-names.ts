import { basename } from 'node:path';

import { parseSegmentName, segmentName, timelineOfName, walFileKind } from '#postgres/wal/wal-name';
import type { PartialListing } from '#storage/capabilities';
import type { ObjectStore } from '#storage/object-store';

import { WAL_PREFIX } from '../layout.js';
import type { Objects } from '../objects.js';
import { readValidatedRuns } from './wal-findings.js';

/** A shorter stretch is listed, which takes a request for each thousand. */
const MIN_SKIPPED = 8192;

export function archivedKey(name: string): string {
  return `${WAL_PREFIX}${name.slice(0, 16)}/${name}`;
}

export function walNamesIn(keys: readonly string[]): string[] {
  return keys.map((key) => basename(key)).filter((name) => walFileKind(name) !== undefined);
}

/** Lists the archived WAL, in order, at a cost that need not grow with the years of it in a bucket. */
export class WalNames {
  takesShortcuts = true;
  /** Whether a survey has taken names on trust. */
  hasSkipped = false;
  /** Set by a reader that finds changes out with `haveGrown`. */
  keepsSurvey = false;

  private kept: string[] | undefined;
  private readonly store: ObjectStore;

  constructor(
    private readonly objects: Objects,
    private readonly segmentSize: number,
  ) {
    this.store = objects.store;
  }

  async all(): Promise<string[]> {
    return walNamesIn(await this.store.list(WAL_PREFIX));
  }

  /** `first` and those after it. */
  async from(first: string): Promise<string[]> {
    const listed = await this.store.capabilities.partialListing?.listFrom(
      WAL_PREFIX,
      archivedKey(first).slice(0, -1),
    );
    const names = listed ? walNamesIn(listed.map(({ key }) => key)) : await this.all();
    return names.filter((name) => name >= first);
  }

  /**
   * Like `all`, but of a long unbroken stretch that validation has read, only the beginning and the
   * end are listed. Retention and lifecycle rules take WAL from those. A hole in between shows, as
   * rot does, when that WAL is read.
   */
  async survey(): Promise<string[]> {
    const listing = this.store.capabilities.partialListing;
    if (!listing || !this.takesShortcuts) return this.all();
    const names = this.kept ?? (await this.withShortcuts(listing));
    if (this.keepsSurvey) this.kept = names;
    return names;
  }

  forget(): void {
    this.kept = undefined;
  }

  /** Adds to the kept survey what has come at the end of this timeline, or on a later one than all. */
  async haveGrown(timeline: number | undefined): Promise<boolean> {
    const { kept } = this;
    const listing = this.store.capabilities.partialListing;
    if (!listing || !kept) return true;

    const last = kept.at(-1);
    const own = kept.findLast((name) => timelineOfName(name) === timeline);
    const listings = await Promise.all([
      listing.listFrom(WAL_PREFIX, last && archivedKey(last)),
      own && own !== last ? listing.listFrom(WAL_PREFIX + own.slice(0, 8), archivedKey(own)) : [],
    ]);
    const fresh = walNamesIn(listings.flat().map(({ key }) => key));
    if (fresh.length > 0) this.kept = [...new Set([...kept, ...fresh])].sort();
    return fresh.length > 0;
  }

  private async withShortcuts(listing: PartialListing): Promise<string[]> {
    const parts: string[][] = [];
    let runs: ReturnType<typeof readValidatedRuns> | undefined;
    let pages = listing.pages(WAL_PREFIX);

    for (let page = await pages.next(); !page.done; page = await pages.next()) {
      const names = walNamesIn(page.value.map(({ key }) => key));
      parts.push(names);
      const reached = this.endOfUnbroken(names);
      if (!reached) continue;

      const { timeline, number } = reached;
      const run = (await (runs ??= readValidatedRuns(this.objects)))[timeline]?.find(
        ({ first, last }) => first <= number && number + MIN_SKIPPED < last,
      );
      if (!run) continue;

      const nameOf = (at: number): string =>
        segmentName({ timeline, number: at }, this.segmentSize);
      // The run's last segments may have been read from the archive directory.
      const landing = run.last - 64;
      const further = listing.pages(WAL_PREFIX, archivedKey(nameOf(landing - 1)));
      const first = await further.next();
      const there = first.done ? [] : walNamesIn(first.value.map(({ key }) => key));
      if (!there.includes(nameOf(landing))) {
        runs = Promise.resolve({ ...(await runs), [timeline]: [] });
        continue;
      }

      parts.push(
        Array.from({ length: landing - number - 1 }, (_, i) => nameOf(number + 1 + i)),
        there,
      );
      this.hasSkipped = true;
      pages = further;
    }
    return parts.flat();
  }

  /** The last segment of a full page whose segments follow each other without a gap. */
  private endOfUnbroken(
    names: readonly string[],
  ): { timeline: number; number: number } | undefined {
    const segments = names.filter((name) => walFileKind(name) === 'segment');
    if (segments.length < 256) return undefined;
    const first = parseSegmentName(segments[0]!, this.segmentSize);
    const last = parseSegmentName(segments.at(-1)!, this.segmentSize);
    return first.timeline === last.timeline && last.number - first.number === segments.length - 1
      ? last
      : undefined;
  }
}
