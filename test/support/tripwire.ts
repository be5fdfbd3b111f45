/**
 * Loaded into a pgmuster process with --import, to stop or kill it at an exact step. TRIPWIRE is
 * "SIGNAL N PATTERN": the process signals itself just before the Nth step that matches. A step is a
 * task for a worker thread, such as "storeSlices", or a change of a name, such as "link /path".
 */
import fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { Worker, isMainThread } from 'node:worker_threads';

const [signal, count, ...pattern] = (process.env.TRIPWIRE ?? '').split(' ');
const matcher = new RegExp(pattern.join(' '));
let left = Number(count);

function before(owner: object, method: string, describe: (...args: never[]) => string) {
  const original = owner[method];
  owner[method] = function (...args: never[]) {
    const step = describe(...args);
    if (matcher.test(step) && --left === 0) {
      fs.writeSync(2, `tripped at ${step}\n`);
      process.kill(process.pid, signal);
    }
    return original.apply(this, args);
  };
}

if (isMainThread && signal) {
  delete process.env.TRIPWIRE;
  before(Worker.prototype, 'postMessage', (message: { task: string }) => message.task);
  for (const name of ['link', 'rename']) {
    before(fs.promises, name, (_: string, to: string) => `${name} ${to}`);
  }
  for (const name of ['unlink', 'rm']) {
    before(fs.promises, name, (path: string) => `${name} ${path}`);
  }
  syncBuiltinESMExports();
}
