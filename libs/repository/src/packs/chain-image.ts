import type { DataBackup } from '#catalog/backup-record';
import { loadAhead } from '#common/concurrency';
import { corruptData } from '#common/errors';
import { PAGE_SIZE, type ClusterDirectory } from '#postgres/cluster/data-directory';

import { checksum } from '../checksum.js';
import { fetchManifest, readManifest, type ManifestRef, type StoredFile } from './manifest.js';
import type { Objects } from '../objects.js';
import type { PackReader } from './pack-reader.js';
import { SLICE_SIZE, pagesIn, type GroupIndex, type Piece } from './page-group.js';

/** The cluster as the tip of a chain describes it. Each file lists its pieces newest first. */
export interface ChainImage {
  readonly directories: readonly ClusterDirectory[];
  readonly files: ReadonlyMap<string, StoredFile>;
}

/**
 * A backup stores every page that its parent lacks, be the file new or longer. So the newest piece
 * that holds a page is always the right one, across truncations and reused names.
 */
export async function loadChainImage(
  objects: Objects,
  chain: readonly DataBackup[],
): Promise<ChainImage> {
  const directories: ClusterDirectory[] = [];
  const files = new Map<string, StoredFile>();

  const manifests = loadAhead(chain, 8, ({ id, content }) =>
    fetchManifest(objects, id, content.manifest),
  );
  for await (const [backup, fetched] of manifests) {
    await readManifest(
      objects,
      backup.id,
      backup.content.manifest,
      backup === chain[0]
        ? {
            directory: (directory) => directories.push(directory),
            file: (file) => files.set(file.path, file),
          }
        : { only: 'pieces', file: ({ path, pieces }) => files.get(path)?.pieces.push(...pieces) },
      fetched,
    );
  }
  for (const file of files.values()) assertHeld(file);
  return { directories, files };
}

/** Each slice needs a piece, which bounds the work that a file's size can ask for. */
function assertHeld({ path, size, pieces }: StoredFile): void {
  if (size > pieces.length * SLICE_SIZE) throw notHeld(path);
}

function notHeld(path: string): Error {
  return corruptData(`no backup of the chain holds all of "${path}"`);
}

/** The files of one manifest that builds on no other. */
export async function loadFiles(
  objects: Objects,
  backupId: string,
  manifest: ManifestRef,
): Promise<StoredFile[]> {
  const files: StoredFile[] = [];
  await readManifest(objects, backupId, manifest, { file: (file) => files.push(file) });
  for (const file of files) assertHeld(file);
  return files;
}

/** One slice of a file in a chain. */
export interface SliceSources {
  readonly path: string;
  /** The slice's length in bytes at the tip. */
  readonly length: number;
  readonly pieces: readonly Piece[];
}

/** Consecutive slots that hold consecutive pages of one slice. */
export interface PageRun<S> {
  readonly slice: S;
  readonly piece: Piece;
  readonly index: GroupIndex;
  readonly firstSlot: number;
  readonly firstPage: number;
  readonly count: number;
}

/**
 * Yields the newest version of every page of `slices` once. It goes backup by backup, so that
 * `reader` meets each chunk once. `backupIds` is the chain, newest first.
 */
export async function* newestPages<S extends SliceSources>(
  reader: PackReader,
  backupIds: readonly string[],
  slices: readonly S[],
): AsyncGenerator<PageRun<S>> {
  const states = slices.map((slice) => {
    const missing = pagesIn(slice.length);
    return { slice, missing, found: new Uint8Array(missing) };
  });
  const pieces = Map.groupBy(
    states.flatMap((state) => state.slice.pieces.map((piece) => ({ state, piece }))),
    ({ piece }) => piece.group.backupId,
  );

  for (const { state, piece } of backupIds.flatMap((id) => pieces.get(id) ?? [])) {
    if (state.missing === 0) continue;

    const index = await reader.indexFor(piece);
    const end = piece.firstSlot + piece.count;
    for (let slot = piece.firstSlot; slot < end;) {
      const firstPage = index.pages[slot]!;
      let count = 0;
      while (
        slot + count < end &&
        index.pages[slot + count] === firstPage + count &&
        state.found[firstPage + count] === 0
      ) {
        state.found[firstPage + count++] = 1;
      }

      state.missing -= count;
      if (count > 0) yield { slice: state.slice, piece, index, firstSlot: slot, firstPage, count };
      slot += count || 1;
    }
  }

  const incomplete = states.find(({ missing }) => missing > 0);
  if (incomplete) throw notHeld(incomplete.slice.path);
}

/**
 * The bytes of a run, a chunk's worth at a time, each valid until the next. `page` is the number of
 * the first in its slice.
 */
export async function* readRun(
  reader: PackReader,
  run: PageRun<SliceSources>,
): AsyncGenerator<{ page: number; bytes: Buffer }> {
  const { slice, index, piece } = run;

  for (let done = 0; done < run.count;) {
    const slot = run.firstSlot + done;
    const pages = await reader.pagesFrom(piece.group, slot);
    const count = Math.max(1, Math.min(run.count - done, Math.floor(pages.length / PAGE_SIZE)));

    // The chunk's checksum covers storage. This covers all else since the page was first read.
    for (let i = 0; i < count; i++) {
      if (checksum(pages.subarray(i * PAGE_SIZE, (i + 1) * PAGE_SIZE)) !== index.hashes[slot + i]) {
        throw corruptData(`a page of "${slice.path}" fails its hash`, {
          backup: piece.group.backupId,
        });
      }
    }

    yield { page: run.firstPage + done, bytes: pages.subarray(0, count * PAGE_SIZE) };
    done += count;
  }
}
