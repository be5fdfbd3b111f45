import { parentPort, workerData } from 'node:worker_threads';

import { explain } from '#common/errors';

import { TASKS, type TaskReply, type TaskRequest } from './tasks.js';
import { Workbench, type WorkerSetUp } from './workbench.js';

const workbench = new Workbench(workerData as WorkerSetUp);

async function perform({ task, input }: TaskRequest): Promise<TaskReply> {
  try {
    return { output: await TASKS[task](workbench, input as never) };
  } catch (error) {
    return { error: explain(error).toReport(), stack: (error as Error).stack };
  }
}

parentPort!.on('message', (request: TaskRequest) => {
  void perform(request).then((reply) => parentPort!.postMessage(reply));
});
