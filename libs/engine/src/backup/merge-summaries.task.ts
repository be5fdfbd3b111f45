import { readFileSync } from 'node:fs';

import { mergeForks, type BlockChanges } from '#postgres/block-changes';
import { parseWalSummary } from '#postgres/wal-summary';

import type { Workbench } from '../pool/workbench.js';

export function mergeSummaries(_: Workbench, paths: readonly string[]): BlockChanges {
  return mergeForks(paths.values().flatMap((path) => parseWalSummary(readFileSync(path), path)));
}
