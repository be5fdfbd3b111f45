import { readFile } from 'node:fs/promises';
import { join } from 'node:path';

import { ifExists } from '#common/files';
import { currentTimeline, readControlFile } from '#postgres/cluster/control-file';
import { parseLsn, type Lsn } from '#postgres/wal/lsn';
import { parseHistory } from '#postgres/wal/timeline';
import { countCommits, type Commits } from '#postgres/wal/wal-commits';
import { historyFileName, timelineOfName, walFileKind } from '#postgres/wal/wal-name';

import type { Operation } from '../../operation.js';
import { isInService, readMarker } from '../../restore-marker.js';
import { availableWal } from '../../wal/wal-inventory.js';
import { readLooseWal, readSegments, type LooseWal } from '../../wal/wal-source.js';
import { writtenIn } from '../../wal/written-wal.js';
import { occasionsIn } from './aside-folders.js';
import type { KeptState } from './kept-state.js';

/** What a restored cluster has written on one timeline. */
export interface Branch {
  readonly timeline: number;
  /** False if it went on in a timeline that it was restored along, whose names the archive has. */
  readonly isNew: boolean;
  readonly files: readonly LooseWal[];
  readonly commits: Commits;
}

export function hasCommits({ commits }: Branch): boolean {
  return commits.count > 0 || commits.isPartial;
}

/** How many archived segments are read to count a timeline's commits. */
const MAX_ARCHIVED = 64;

/**
 * The WAL in a restored cluster's directory that the kept cluster's history lacks. With `op`, the
 * commits in what the server has archived and recycled are counted too.
 */
export async function branchesSince(
  { pgdata, known }: KeptState,
  op?: Operation,
): Promise<Branch[]> {
  const control = await readControlFile(pgdata).catch(() => undefined);
  const identity = op?.repository.cluster ?? control;
  if (!identity) return [];

  const wal = join(pgdata, 'pg_wal');
  const found = new Map<string, LooseWal>();
  const occasions = [...(await occasionsIn(wal, 'foreign')), ...(await occasionsIn(wal, 'kept'))];
  for (const folder of [...occasions.toReversed(), wal]) {
    for (const file of await writtenIn(identity, folder)) found.set(file.name, file);
  }
  const sorted = [...found.values()].sort((a, b) => (a.name < b.name ? -1 : 1));

  const hasOpened =
    control !== undefined && !control.state.endsWith('recovery') && (await isInService(pgdata));
  const landing = (await readMarker(pgdata))?.landing;
  const inventory = op && (await availableWal(op).catch(() => undefined));
  const branches: Branch[] = [];
  for (const [timeline, files] of Map.groupBy(sorted, ({ name }) => timelineOfName(name))) {
    const isNew = timeline > known;
    if (!isNew && !(hasOpened && currentTimeline(control) === timeline)) continue;

    const from = isNew ? await forkOf(found, timeline) : parseLsn(landing?.from ?? '0/0');
    const segments = async function* (): AsyncGenerator<Buffer> {
      const first = files.find(({ name }) => walFileKind(name) === 'segment')?.name;
      const archived = isNew ? (inventory?.segmentsOf(timeline) ?? []) : [];
      const earlier = archived.filter(({ name }) => first === undefined || name < first);
      if (op) yield* readSegments(op.repository, earlier.slice(-MAX_ARCHIVED));
      yield* bytesOf(files);
    };
    branches.push({ timeline, isNew, files, commits: await countCommits(segments(), from) });
  }
  return branches;
}

async function forkOf(files: ReadonlyMap<string, LooseWal>, timeline: number): Promise<Lsn> {
  const path = files.get(historyFileName(timeline))?.path;
  const text = path === undefined ? undefined : await ifExists(readFile(path, 'utf8'));
  return parseHistory(timeline, text ?? '').ancestors.at(-1)?.until ?? 0n;
}

async function* bytesOf(files: readonly LooseWal[]): AsyncGenerator<Buffer> {
  for (const { name, path } of files.filter((file) => walFileKind(file.name) === 'segment')) {
    const file = await readLooseWal(name, path);
    if (file) yield file.bytes;
  }
}
