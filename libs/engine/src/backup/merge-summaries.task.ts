import { readFileSync } from 'node:fs';

import { addSummary, type BlockChanges } from '#postgres/block-changes';
import { parseWalSummary } from '#postgres/wal-summary';

import type { Workbench } from '../pool/workbench.js';

export function mergeSummaries(_: Workbench, paths: readonly string[]): BlockChanges {
  const changes: BlockChanges = new Map();
  for (const path of paths) addSummary(changes, parseWalSummary(readFileSync(path), path));
  return changes;
}
