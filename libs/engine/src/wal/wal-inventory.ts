import { stat } from 'node:fs/promises';
import { join } from 'node:path';

import { holdsData } from '#catalog/backup-record';
import type { Catalog } from '#catalog/catalog';
import { hasCode, PgmusterError, unlessCorrupt } from '#common/errors';
import { ifExists } from '#common/files';
import { parseHistory, segmentOnPath, type History } from '#postgres/wal/timeline';
import {
  historyFileName,
  parseSegmentName,
  segmentName,
  segmentNumberOf,
  timelineOfName,
  walFileKind,
} from '#postgres/wal/wal-name';
import { LONG_HEADER_SIZE } from '#postgres/wal/wal-page';
import { extentOf } from '#postgres/wal/wal-reader';
import type { Repository } from '#repository/repository';

import type { Operation } from '../operation.js';
import { archiveDirectoryOf, type ArchiveDirectory } from './archive-directory.js';
import { readWalSource, type WalSource } from './wal-source.js';

export interface LostHistory {
  readonly timeline: number;
  readonly damaged: boolean;
}

export function lostHistoryError({ timeline, damaged }: LostHistory): PgmusterError {
  const file = historyFileName(timeline);
  return new PgmusterError(
    'WAL_GAP',
    `${file} is ${damaged ? 'damaged' : 'missing'}, so no recovery can follow timeline ${timeline}`,
    {
      facts: { timeline, file },
      hint: `Store it again from the pg_wal of any server on that timeline: pgmuster archive-push pg_wal/${file}`,
    },
  );
}

/** The segments and history files at hand, each from its most trustworthy source. */
export class WalInventory {
  readonly files = new Map<string, WalSource>();
  /** The unfinished segments, each under the name of the segment. */
  readonly partials: WalSource[] = [];
  readonly histories = new Map<number, History>([[1, { timeline: 1, ancestors: [] }]]);
  /** Unfinished segments that may be replayed only as far as the fork in them. */
  private readonly untilFork = new Map<string, WalSource>();
  private readonly rotten = new Set<number>();

  constructor(private readonly repository: Repository) {}

  /** A name that is already there keeps its source. A damaged history file is left out. */
  async add(source: WalSource): Promise<void> {
    const kind = walFileKind(source.name);
    if (kind === 'partial') {
      this.partials.push({ ...source, name: source.name.slice(0, 24), partial: true });
    }
    if (this.files.has(source.name) || (kind !== 'segment' && kind !== 'history')) return;

    if (kind === 'history') {
      try {
        const timeline = timelineOfName(source.name);
        const { bytes } = await readWalSource(this.repository, source);
        this.histories.set(timeline, parseHistory(timeline, bytes.toString()));
      } catch (error) {
        if (!hasCode(error, 'CORRUPT_DATA')) throw error;
        this.rotten.add(timelineOfName(source.name));
        return;
      }
    }
    this.files.set(source.name, source);
  }

  /** Adds what the server has archived to a directory and no backup has swept up yet. */
  async addArchiveDirectory(directory: ArchiveDirectory): Promise<void> {
    for (const name of await directory.names()) {
      const path = join(directory.path, name);
      // A stored segment's second copy is seldom read, and its header is checked then.
      const isSecondCopy = this.files.has(name) && walFileKind(name) === 'segment';
      if (walFileKind(name) === 'backup') continue;
      if (!isSecondCopy && (await directory.isForeign(name))) continue;

      if (this.files.get(name)?.origin === 'archived') {
        this.files.set(name, { name, origin: 'archived', secondCopy: path });
      }

      const kind = this.files.has(name) ? undefined : walFileKind(name);
      const size = kind && (await ifExists(stat(path)))?.size;

      const whole =
        kind === 'history' ? Boolean(size) : size === this.repository.cluster.walSegmentSize;
      if (whole) await this.add({ name, origin: 'arclog', path });
    }
  }

  /**
   * The streamed segments that are not archived. A stream goes on meanwhile, so the archived ones that
   * have come since the inventory was taken are added, lest there seem to be a gap before them.
   */
  async streamed(): Promise<WalSource[]> {
    const { stream, wal } = this.repository;
    const names = (await stream.names()).filter((name) => !this.files.has(name));
    const last = [...this.files.keys()]
      .filter((name) => walFileKind(name) === 'segment')
      .sort()
      .at(-1);
    for (const name of names.length > 0 && last ? await wal.names.from(last) : []) {
      if (walFileKind(name) === 'segment') await this.add({ name, origin: 'archived' });
    }
    return names
      .filter((name) => !this.files.has(name))
      .map((name) => ({ name, origin: 'streamed' }));
  }

  /**
   * Adds what has not been archived: `loose` files, what a stream has stored, what earlier restores
   * saved, and partial segments. Returns all those by name.
   */
  async addUnfinished(loose: readonly WalSource[]): Promise<Map<string, WalSource[]>> {
    const streamed = await this.streamed();
    const saved = await this.saved();
    const versions = Map.groupBy<string, WalSource>(
      [...loose, ...streamed, ...saved, ...this.partials],
      ({ name }) => name,
    );
    for (const [name, sources] of versions) {
      if (!this.files.has(name)) await this.add(await longest(this.repository, sources));
    }
    return versions;
  }

  /**
   * A standby replays no WAL that was never archived, since its primary may have gone another way. But
   * it must reach a timeline that has archived nothing yet, and up to that fork there is only one way.
   */
  async addUnfinishedUntilForks(): Promise<void> {
    const written = new Set(
      this.files
        .keys()
        .filter((name) => walFileKind(name) === 'segment')
        .map(timelineOfName),
    );
    const wanted = [...this.histories.values()]
      .filter(({ timeline }) => !written.has(timeline))
      .flatMap((history) => this.parentSegmentOf(history) ?? [])
      .filter((name) => !this.files.has(name));
    if (wanted.length === 0) return;

    const unfinished = [...this.partials, ...(await this.saved())];
    for (const name of wanted) {
      const sources = unfinished.filter((source) => source.name === name);
      if (sources.length > 0) this.untilFork.set(name, await longest(this.repository, sources));
    }
  }

  private async saved(): Promise<WalSource[]> {
    return (await this.repository.wal.list('saved')).map((name) => ({ name, origin: 'saved' }));
  }

  /** The parent's segment in which a timeline forked. */
  private parentSegmentOf({ ancestors }: History): string | undefined {
    const { walSegmentSize } = this.repository.cluster;
    const fork = ancestors.at(-1);
    if (!fork) return undefined;
    const number = segmentNumberOf(fork.until, walSegmentSize);
    return segmentName({ timeline: fork.timeline, number }, walSegmentSize);
  }

  /**
   * The timelines whose history file is damaged, or is missing although their WAL is here and can
   * be reached only through it. The latest is first.
   */
  lostHistories({ backups }: Catalog): LostHistory[] {
    const backedUp = new Set(backups.filter(holdsData).flatMap(({ wal }) => wal?.timeline ?? []));
    const withWal = new Set(this.files.keys().map(timelineOfName));
    const unreachable = [...withWal].filter(
      (timeline) => timeline > Math.min(...backedUp) && !backedUp.has(timeline),
    );

    return [...new Set([...this.rotten, ...unreachable])]
      .filter((timeline) => !this.histories.has(timeline))
      .sort((a, b) => b - a)
      .map((timeline) => ({ timeline, damaged: this.rotten.has(timeline) }));
  }

  historyFiles(): WalSource[] {
    return [...this.files.values()].filter(({ name }) => walFileKind(name) === 'history');
  }

  /** A timeline's own segments, in order. */
  segmentsOf(timeline: number): WalSource[] {
    return [...this.files.values()]
      .filter(({ name }) => walFileKind(name) === 'segment' && timelineOfName(name) === timeline)
      .sort((a, b) => (a.name < b.name ? -1 : 1));
  }

  /**
   * For a timeline that has archived nothing yet, a first segment that is its parent's up to the fork.
   * The server would else read the parent's own segment, and go past the fork in it.
   */
  standInFor(history: History): WalSource | undefined {
    const { walSegmentSize } = this.repository.cluster;
    const parentName = this.parentSegmentOf(history);
    const parent = parentName && (this.files.get(parentName) ?? this.untilFork.get(parentName));
    if (!parent || this.segmentsOf(history.timeline).length > 0) return undefined;

    const { until } = history.ancestors.at(-1)!;
    const name = segmentOnPath(history, segmentNumberOf(until, walSegmentSize), walSegmentSize);
    const cutAt = Math.max(LONG_HEADER_SIZE, Number(until % BigInt(walSegmentSize)));
    return { name, origin: 'stand-in', parent, cutAt };
  }

  /** The files that a recovery along `history` can be given, its stand-in among them. */
  filesAlong(history: History): ReadonlyMap<string, WalSource> {
    const standIn = this.standInFor(history);
    return standIn ? new Map(this.files).set(standIn.name, standIn) : this.files;
  }

  /** The first segment after `number` that a recovery along `history` would read. */
  nextOnPath(history: History, number: number): string | undefined {
    const { walSegmentSize } = this.repository.cluster;
    const later = [...this.files.keys()]
      .filter((name) => walFileKind(name) === 'segment')
      .map((name) => ({ name, ...parseSegmentName(name, walSegmentSize) }))
      .filter((segment) => segment.number > number)
      .filter((segment) => segment.name === segmentOnPath(history, segment.number, walSegmentSize));
    return later.sort((a, b) => a.number - b.number)[0]?.name;
  }
}

/** The archived WAL in the repository. */
export async function storedWal(repository: Repository): Promise<WalInventory> {
  const inventory = new WalInventory(repository);
  const { wal } = repository;
  // A timeline's history is archived before its segments, and so is listed after them.
  const segments = await wal.names.survey();
  const histories = await wal.historyNames();
  if (repository.capabilities.hasCostlyRequests) await wal.historyFiles(histories);
  for (const name of [...histories, ...segments]) {
    await inventory.add({ name, origin: 'archived' });
  }
  return inventory;
}

/** The WAL in the repository, and the segments in ARCLOG_PATH that are not stored yet. */
export async function availableWal({
  repository,
  arclogPath,
}: Pick<Operation, 'repository' | 'arclogPath'>): Promise<WalInventory> {
  const inventory = await storedWal(repository);
  const directory = archiveDirectoryOf({ repository, arclogPath });
  if (directory) await inventory.addArchiveDirectory(directory);
  return inventory;
}

/** Of several copies of a segment that was still being written, the first that goes furthest. */
async function longest(repository: Repository, sources: readonly WalSource[]): Promise<WalSource> {
  let best = { source: sources[0]!, end: -1n };
  if (sources.length === 1 || walFileKind(best.source.name) !== 'segment') return best.source;

  for (const source of sources) {
    const file = await unlessCorrupt(readWalSource(repository, source));
    const end = file ? extentOf(file.bytes).end : -1n;
    if (end > best.end) best = { source, end };
  }
  return best.source;
}
