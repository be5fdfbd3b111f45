import { parentPort } from 'node:worker_threads';

import { explain } from '#common/errors';

import { TASKS, type TaskReply, type TaskRequest } from './tasks.js';
import { Workbench, type WorkerSetUp } from './workbench.js';

async function perform(workbench: Workbench, { task, input }: TaskRequest): Promise<TaskReply> {
  try {
    return { output: await TASKS[task](workbench, input as never) };
  } catch (error) {
    return { error: explain(error).toReport(), stack: (error as Error).stack };
  }
}

parentPort!.once('message', (setUp: WorkerSetUp) => {
  const workbench = new Workbench(setUp);
  parentPort!.on('message', (request: TaskRequest) => {
    void perform(workbench, request).then((reply) => parentPort!.postMessage(reply));
  });
});
