import { parentPort } from 'node:worker_threads';

import { explain } from '#common/errors';
import { giveWay } from '#common/priority';
import { listCluster, type Listing, type ListingRequest } from '#postgres/cluster/data-directory';

import { mergeWalSummaries } from './backup/merge-wal-summaries.task.js';
import { scanRelations } from './backup/remote/scan-relations.task.js';
import { commitPacks, storeSlices } from './copy/store-slices.task.js';
import { describeFiles } from './combine/describe-files.task.js';
import { mergeSlices } from './combine/merge-slices.task.js';
import { digestSegments } from './events/digest-segments.task.js';
import { compareSlices } from './logs/compare-slices.task.js';
import { filterSegments } from './partial/filter-segments.task.js';
import { clearDirectory, measureDirectories } from './restore/observe/directories.task.js';
import { surveyDirectories } from './restore/observe/survey.task.js';
import { syncPaths } from './restore/build/sync.task.js';
import { writeSlices } from './restore/build/write-slices.task.js';
import { findRowRecords } from './revert/find/row-records.task.js';
import { confirmSegment, encodeSegment } from './stream/encode-segment.task.js';
import { verifyGroups } from './validate/verify-groups.task.js';
import { scanSegments } from './wal/scan-segments.task.js';
import {
  archiveSavedFile,
  confirmWalFile,
  encodeWalFile,
  placeWalFile,
  spoolWalFile,
  storeWalFile,
} from './wal/transfer.task.js';
import type { TaskReply, TaskRequest } from './pool/tasks.js';
import { WorkerContext, type WorkerSetUp } from './pool/worker-context.js';

/** Everything that a worker thread can be asked to do. */
const TASKS = {
  listCluster: (_: WorkerContext, request: ListingRequest): Listing => listCluster(request),
  mergeWalSummaries,
  scanRelations,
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
  digestSegments,
  filterSegments,
  findRowRecords,
  encodeSegment,
  confirmSegment,
  surveyDirectories,
  measureDirectories,
  clearDirectory,
  writeSlices,
  syncPaths,
};

type ListedTasks = typeof TASKS;

declare module './pool/tasks.js' {
  interface Tasks extends ListedTasks {}
}

async function perform(worker: WorkerContext, { task, input }: TaskRequest): Promise<TaskReply> {
  try {
    return { output: await TASKS[task](worker, input as never) };
  } catch (error) {
    return { error: explain(error).toReport(), stack: (error as Error).stack };
  }
}

parentPort!.once('message', (setUp: WorkerSetUp) => {
  if (setUp.givesWay) giveWay();
  const worker = new WorkerContext(setUp);
  parentPort!.on('message', (request: TaskRequest) => {
    void perform(worker, request).then((reply) => parentPort!.postMessage(reply));
  });
});
