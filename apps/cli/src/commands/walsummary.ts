import { once } from 'node:events';
import { open } from 'node:fs/promises';

import { MIB } from '#common/units';
import { parseWalSummary, type ForkSummary } from '#postgres/wal/wal-summary';

import { usageError } from '../arguments.js';
import type { CommandCall } from '../call.js';

/** At one bit a block, this is more than any cluster changes between two checkpoints. */
const MAX_FILE_SIZE = 1024 * MIB;

export async function run({ operands, options, terminal }: CommandCall): Promise<void> {
  if (operands.length === 0) {
    throw usageError('walsummary needs a file', 'Give one or more files of pg_wal/summaries.');
  }

  const data: object[] = [];
  for (const file of operands) {
    const forks = await readWalSummary(file);
    for (const fork of options.quiet ? [] : forks) {
      if (options.json) {
        data.push({ file, ...fork, blocks: [...rangesOf(fork, options.individual)] });
      } else if (!(await print(linesOf(fork, options.individual)))) return;
    }
  }
  terminal.result(data);
}

async function readWalSummary(path: string): Promise<ForkSummary[]> {
  await using file = await open(path);
  const stats = await file.stat();
  if (!stats.isFile() || stats.size > MAX_FILE_SIZE) {
    throw usageError(`"${path}" is not a file of at most 1 GiB`, 'Give files of pg_wal/summaries.');
  }
  return parseWalSummary(await file.readFile(), path);
}

/** As [first, last] pairs. */
function* rangesOf(fork: ForkSummary, individual = false): Generator<[number, number]> {
  let range: [number, number] | undefined;
  for (const block of fork.blocks()) {
    if (range && !individual && range[1] === block - 1) {
      range[1] = block;
    } else {
      if (range) yield range;
      range = [block, block];
    }
  }
  if (range) yield range;
}

/** In pg_walsummary's layout. */
function* linesOf(summary: ForkSummary, individual?: boolean): Generator<string> {
  const { tablespace, database, relation, fork, limit } = summary;
  const label = `TS ${tablespace}, DB ${database}, REL ${relation}, FORK ${fork}`;

  if (limit !== null) yield `${label}: limit ${limit}\n`;
  for (const [first, last] of rangesOf(summary, individual)) {
    yield `${label}: ${first === last ? `block ${first}` : `blocks ${first}..${last}`}\n`;
  }
}

/** Says whether the reader is still there. */
async function print(lines: Iterable<string>): Promise<boolean> {
  const { stdout } = process;
  for (const line of lines) {
    if (!stdout.write(line) && !(await once(stdout, 'drain').catch(() => undefined))) return false;
  }
  return true;
}
