import { spawn } from 'node:child_process';

import type { Operation } from '#engine/operation';
import { fetchWalFile } from '#engine/wal/archive-get';
import { needsPrefetcher, notePrefetcher, prefetch, spoolHistories } from '#engine/wal/prefetch';
import { Spool } from '#engine/wal/spool';

import { usageError } from '../arguments.js';
import { Invocation, WAL_KEYS, commandLine } from '../invocation.js';
import type { CommandCall } from '../call.js';

export async function run(call: CommandCall): Promise<number> {
  const [name, path] = call.operands;
  if (name === undefined || path === undefined) {
    throw usageError('archive-get needs a WAL file name and a path');
  }
  if (call.options.check) throw usageError('archive-get has no dry run');

  const invocation = await Invocation.resolve(call.options, call.terminal, {
    only: WAL_KEYS,
    waits: true,
  });
  const spool = Spool.beside(path);
  await using op = await invocation.open({ pgdata: spool?.pgdata });

  if (process.env.PGMUSTER_PREFETCHING && spool) {
    await prefetch(op, spool, name, commandLine());
    return 0;
  }

  // The launcher turns this code into 1, and every other failure into 126.
  const { expect: expected, arclogPath } = call.options;
  const needsArchive = arclogPath !== undefined && !op.ignoresLocalWal;
  if (!(await fetchWalFile(op, { name, path, expected, needsArchive }))) {
    return Number(process.env.PGMUSTER_ABSENT ?? 1);
  }

  // The file is delivered, whatever becomes of working ahead.
  if (spool) {
    await spoolHistories(op, spool, name, commandLine()).catch(() => {});
    await startPrefetcher(op, spool, name).catch(() => {});
  }
  return 0;
}

/** Runs archive-get once more, in the background, to fetch the segments that follow `name`. */
async function startPrefetcher(op: Operation, spool: Spool, name: string): Promise<void> {
  if (!(await needsPrefetcher(op, spool, name))) return;

  const env = { ...process.env, PGMUSTER_PREFETCHING: '1' };
  const child = spawn(process.execPath, process.argv.slice(1), {
    env,
    detached: true,
    stdio: 'ignore',
  });
  child.on('error', () => {}).unref();
  if (child.pid) await notePrefetcher(spool, child.pid);
}
