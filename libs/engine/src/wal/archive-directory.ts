import { open, readdir, stat } from 'node:fs/promises';
import { join } from 'node:path';

import { ifExists } from '#common/files';
import { timelineOfName, walFileKind } from '#postgres/wal/wal-name';
import { LONG_HEADER_SIZE, readSegmentHeader } from '#postgres/wal/wal-page';

import type { Operation } from '../operation.js';

/**
 * ARCLOG_PATH, with the answer to whose each file in it is. The directory may be another cluster's,
 * or hold a former cluster's files beside this one's, as after pg_upgrade. So nothing is read from
 * it, or removed, unless `isForeign` has been asked about that file.
 *
 * Only a segment's header names its cluster. History and .backup files are judged by the segments
 * beside them, and a file about which nothing can be told counts as this cluster's.
 */
export class ArchiveDirectory {
  private listing: Promise<string[]> | undefined;
  private readonly headers = new Map<string, Promise<bigint | undefined>>();

  constructor(
    readonly path: string,
    private readonly systemIdentifier: bigint,
  ) {}

  /** The WAL files of any cluster, sorted. A directory that does not exist has none. */
  names(): Promise<string[]> {
    return (this.listing ??= ifExists(readdir(this.path)).then((names = []) =>
      names.filter((name) => walFileKind(name) !== undefined).sort(),
    ));
  }

  /** For a segment this reads one header, and does not list the directory. */
  async isForeign(name: string): Promise<boolean> {
    return this.anyIsForeign(hasHeader(name) ? [name] : witnessesOf(name, await this.names()));
  }

  /** The path of a file that is there, and is not another cluster's. */
  async locate(name: string): Promise<string | undefined> {
    const path = join(this.path, name);
    // A file that cannot be looked at fails only whoever goes on to read it.
    const isThere = await ifExists(stat(path)).catch(() => true);
    return isThere && !(await this.isForeign(name)) ? path : undefined;
  }

  /** Those of the names that are not another cluster's. */
  async withoutForeign(names: readonly string[]): Promise<string[]> {
    const own: string[] = [];
    for (const name of names) if (!(await this.isForeign(name))) own.push(name);
    return own;
  }

  /** Reads the header of every segment, which only writing into the directory is worth. */
  async hasAnyForeign(): Promise<boolean> {
    return this.anyIsForeign((await this.names()).filter(hasHeader));
  }

  /** A warning, if the first or the last segment of a timeline is another cluster's. */
  async warning(): Promise<string | undefined> {
    if (!(await this.anyIsForeign(endsOfTimelines(await this.names())))) return undefined;
    return `ARCLOG_PATH, "${this.path}", holds WAL of another cluster, which is left alone`;
  }

  private async anyIsForeign(segments: readonly string[]): Promise<boolean> {
    for (const name of segments) {
      if (!this.headers.has(name)) this.headers.set(name, identifierIn(join(this.path, name)));
      const identifier = await this.headers.get(name);
      if (identifier !== undefined && identifier !== this.systemIdentifier) return true;
    }
    return false;
  }
}

export function archiveDirectoryOf({
  arclogPath,
  repository,
}: Pick<Operation, 'repository' | 'arclogPath'>): ArchiveDirectory | undefined {
  if (arclogPath === undefined) return undefined;
  return new ArchiveDirectory(arclogPath, repository.cluster.systemIdentifier);
}

/**
 * The segments, among sorted `names`, that say whose a history or .backup file is: the one that it
 * names, or else the ends of its timeline, or else the ends of all timelines.
 */
export function witnessesOf(name: string, names: readonly string[]): string[] {
  const segment = name.slice(0, 24);
  if (walFileKind(name) === 'backup' && names.includes(segment)) return [segment];

  const ends = endsOfTimelines(names);
  const ofTimeline = ends.filter((one) => timelineOfName(one) === timelineOfName(name));
  return ofTimeline.length > 0 ? ofTimeline : ends;
}

function endsOfTimelines(names: readonly string[]): string[] {
  const timelines = Map.groupBy(names.filter(hasHeader), timelineOfName);
  return [...new Set(timelines.values().flatMap((segments) => [segments[0]!, segments.at(-1)!]))];
}

function hasHeader(name: string): boolean {
  const kind = walFileKind(name);
  return kind === 'segment' || kind === 'partial';
}

/** Undefined for a file without a header. One that cannot be read fails whoever needs its content. */
async function identifierIn(path: string): Promise<bigint | undefined> {
  try {
    await using handle = await open(path, 'r');
    const { buffer, bytesRead } = await handle.read(Buffer.alloc(LONG_HEADER_SIZE));
    return readSegmentHeader(buffer.subarray(0, bytesRead))?.systemIdentifier;
  } catch {
    return undefined;
  }
}
