import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

import { onTestFinished } from 'vitest';

import { DirectoryStore } from '#storage/directory/directory-store';

import { Repository } from '../repository.js';

export const CLUSTER = {
  systemIdentifier: 2n ** 63n + 5n,
  majorVersion: 17,
  catalogVersion: 202406281,
  walSegmentSize: 1 << 20,
};

/** A directory that lasts as long as the current test. */
export function scratchDirectory() {
  const path = mkdtempSync(join(tmpdir(), 'pgmuster-test-'));
  onTestFinished(() => rmSync(path, { recursive: true, force: true }));
  return path;
}

export function scratchRepository() {
  return Repository.create(new DirectoryStore(scratchDirectory()), CLUSTER);
}
