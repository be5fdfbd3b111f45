import type { ErrorReport } from '#common/errors';
import { listCluster, type Listing, type ListingRequest } from '#postgres/data-directory';

import { mergeSummaries } from '../backup/merge-summaries.task.js';
import { commitPacks, storeSlices } from '../backup/store-slices.task.js';
import { describeFiles } from '../combine/describe-files.task.js';
import { mergeSlices } from '../combine/merge-slices.task.js';
import { compareSlices } from '../logs/compare-slices.task.js';
import { clearDirectory, measureDirectories } from '../restore/directories.task.js';
import { syncPaths } from '../restore/sync.task.js';
import { writeSlices } from '../restore/write-slices.task.js';
import { verifyGroups } from '../validate/verify-groups.task.js';
import { scanSegments } from '../wal/scan-segments.task.js';
import {
  archiveSavedFile,
  confirmWalFile,
  encodeWalFile,
  placeWalFile,
  spoolWalFile,
  storeWalFile,
} from '../wal/transfer.task.js';
import type { Workbench } from './workbench.js';

/** Everything that a worker thread can be asked to do. */
export const TASKS = {
  listCluster: (_: Workbench, request: ListingRequest): Listing => listCluster(request),
  mergeSummaries,
  storeSlices,
  mergeSlices,
  describeFiles,
  commitPacks,
  verifyGroups,
  storeWalFile,
  placeWalFile,
  spoolWalFile,
  archiveSavedFile,
  confirmWalFile,
  encodeWalFile,
  compareSlices,
  scanSegments,
  measureDirectories,
  clearDirectory,
  writeSlices,
  syncPaths,
};

export type TaskName = keyof typeof TASKS;
export type TaskInput<N extends TaskName> = Parameters<(typeof TASKS)[N]>[1];
export type TaskOutput<N extends TaskName> = Awaited<ReturnType<(typeof TASKS)[N]>>;

export interface TaskRequest {
  readonly task: TaskName;
  readonly input: unknown;
}

export type TaskReply =
  { readonly output: unknown } | { readonly error: ErrorReport; readonly stack?: string };
