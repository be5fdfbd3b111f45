import { join } from 'node:path';
import { Worker } from 'node:worker_threads';

import { PACKAGE_ROOT } from '#common/installation';

let early: Worker | undefined;

function start(): Worker {
  return new Worker(join(PACKAGE_ROOT, 'dist/bundle/worker.cjs'), { execArgv: [] });
}

/** Has one thread load while the command that will want it is still loading too. */
export function startWorkerEarly(): void {
  // One that fails is passed over, and its successor's failure reported.
  const worker = start()
    .on('error', () => {})
    .on('exit', () => early === worker && (early = undefined));
  worker.unref();
  early = worker;
}

export function takeWorker(): Worker {
  const worker = early ?? start();
  early = undefined;
  worker.ref();
  return worker;
}
