import { PAGE_SIZE } from '#postgres/cluster/data-directory';
import type { SliceSources } from '#repository/packs/chain-image';
import type { StoredFile } from '#repository/packs/manifest';
import { SLICE_SIZE } from '#repository/packs/page-group';

/** Few enough that a cluster of small files is still shared among the threads. */
export const MAX_SLICES_PER_BATCH = 192;

/** With the last page of each slice padded. */
export const MAX_BATCH_BYTES = SLICE_SIZE + MAX_SLICES_PER_BATCH * PAGE_SIZE;

export interface Slice<F> {
  readonly file: F;
  readonly number: number;
  /** In bytes. An empty file has one slice of length 0. */
  readonly length: number;
}

export function sliceLength(fileSize: number, number: number): number {
  return Math.max(0, Math.min(SLICE_SIZE, fileSize - number * SLICE_SIZE));
}

/** Cuts large files and joins small ones into units of work of at most one slice's bytes. */
export function batchSlices<F extends { readonly size: number }>(
  files: Iterable<F>,
): Array<Array<Slice<F>>> {
  const batches: Array<Array<Slice<F>>> = [];
  let bytes = Infinity;

  for (const file of files) {
    for (let number = 0; number === 0 || number * SLICE_SIZE < file.size; number++) {
      const length = sliceLength(file.size, number);
      if (bytes + length > SLICE_SIZE || batches.at(-1)!.length === MAX_SLICES_PER_BATCH) {
        batches.push([]);
        bytes = 0;
      }
      batches.at(-1)!.push({ file, number, length });
      bytes += length;
    }
  }
  return batches;
}

/** A slice of a stored file with the pieces that hold its pages, and the file that it stands for. */
export interface StoredSlice extends SliceSources {
  /** An absolute path. */
  readonly target: string;
  readonly fileSize: number;
  readonly mode: number;
  readonly number: number;
}

export function withSources(
  { file, number, length }: Slice<StoredFile>,
  target: string,
): StoredSlice {
  const pieces = file.pieces.filter(({ slice }) => slice === number);
  return { path: file.path, target, fileSize: file.size, mode: file.mode, number, length, pieces };
}
