import { expect, it } from 'vitest';

import { changedRuns, changesIn, mergeForks } from './block-changes.js';

const BLOCKS_PER_FILE = 131_072;

function merged(...forks: Array<{ blocks?: number[]; [field: string]: unknown }>) {
  const fork = { tablespace: 1663, database: 5, relation: 70, fork: 'main', limit: null };
  const changes = mergeForks(
    forks.map(
      ({ blocks = [], ...fields }) =>
        ({ ...fork, ...fields, blocks: () => blocks.values() }) as never,
    ),
  );
  return (path: string, first = 0) => {
    const changed = changesIn(changes, path, first, 64);
    return changed && [...changedRuns(changed, 64)];
  };
}

it('numbers blocks across the files of a relation', () => {
  const runsOf = merged({
    blocks: [3, 4, BLOCKS_PER_FILE + 70],
    limit: 2 * BLOCKS_PER_FILE + 10,
  });
  expect(runsOf('base/5/70')).toEqual([[3, 5]]);
  expect(runsOf('base/5/70.1')).toEqual([]);
  expect(runsOf('base/5/70.1', 64)).toEqual([[6, 7]]);
  expect(runsOf('base/5/70.2')).toEqual([[10, 64]]);
  expect(runsOf('base/5/70.3')).toEqual([[0, 64]]);
});

it('keeps the lowest limit and every block, in either order', () => {
  const summaries = [
    { limit: 20, blocks: [1] },
    { limit: 40, blocks: [5, 30] },
  ];
  for (const runsOf of [merged(...summaries), merged(...summaries.toReversed())]) {
    expect(runsOf('base/5/70')).toEqual([
      [1, 2],
      [5, 6],
      [20, 64],
    ]);
  }
});

it('tells tablespaces and databases apart', () => {
  const runsOf = merged(
    { tablespace: 900, blocks: [1] },
    { tablespace: 1664, database: 0, blocks: [2] },
  );
  expect(runsOf('pg_tblspc/900/PG_17_202406281/5/70')).toEqual([[1, 2]]);
  expect(runsOf('global/70')).toEqual([[2, 3]]);
  expect(runsOf('base/5/70')).toEqual([]);
});

it.each(['base/5/70_vm', 'base/5/70_fsm', 'base/5/70_init', 'pg_xact/0000', 'base/6/70'])(
  'has %s read whole',
  (path) => expect(merged({ database: 6, relation: 0, limit: 0 })(path)).toBeUndefined(),
);

it('reads all of a relation from the block on that it has no room to note', () => {
  const runsOf = merged({ blocks: [3, 30_000 * BLOCKS_PER_FILE + 8] });
  expect([runsOf('base/5/70'), runsOf('base/5/70.30000')]).toEqual([[[3, 4]], [[8, 64]]]);
});
