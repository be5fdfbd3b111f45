import { readFileSync } from 'node:fs';

import { mergeForks, type BlockChanges } from '#postgres/wal/block-changes';
import { parseWalSummary } from '#postgres/wal/wal-summary';

import type { WorkerContext } from '../pool/worker-context.js';

export function mergeWalSummaries(_: WorkerContext, paths: readonly string[]): BlockChanges {
  return mergeForks(paths.values().flatMap((path) => parseWalSummary(readFileSync(path), path)));
}
