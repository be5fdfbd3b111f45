import { execFileSync } from 'node:child_process';
import { globSync } from 'node:fs';

import { defineConfig } from 'vitest/config';

const SLOW = ['test/*/*.slow.test.ts'];
const FAULTS = ['test/*/*.faults.test.ts'];

/** A test file that is left out of "npm test" says so in its name, and has a command of its own. */
const SUITES: Record<string, string[]> = {
  slow: SLOW,
  'slow-share': SLOW,
  faults: FAULTS,
  'faults-share': FAULTS,
  install: ['test/*/*.install.test.ts'],
  record: ['test/fixtures/*.record.ts'],
  versions: ['test/versions/*.test.ts'],
};

/** It decides which of the slow and of the fault tests run in CI; see test/support/share.ts. */
function shareSeed(): number {
  // The commit's files decide, so that a rebase or a new message runs the same share.
  const tree = (): string => execFileSync('git', ['rev-parse', 'HEAD^{tree}']).toString();
  const seed = process.env.PGMUSTER_FAULT_SEED || String(parseInt(tree().slice(0, 7), 16));
  if (!/^\d{1,9}$/.test(seed)) {
    throw new Error(`PGMUSTER_FAULT_SEED is "${seed}". Give a number of up to nine digits.`);
  }
  console.log(`To run this share of the tests again, set PGMUSTER_FAULT_SEED=${seed}`);
  return Number(seed);
}

/** The manual, the promises, the campaign and health are in every share. Of the other files, each third one is. */
function slowFilesLeftOut(): string[] {
  const turn = shareSeed() % 3;
  return globSync(SLOW)
    .filter((file) => !/^test\/(manual|release|health)\//.test(file))
    .sort()
    .filter((_, i) => i % 3 !== turn);
}

export default defineConfig(({ mode }) => ({
  ssr: { resolve: { conditions: ['pgmuster-source', 'node'] } },
  test: {
    include: SUITES[mode] ?? ['{apps,libs}/**/*.test.ts', 'test/*/*.test.ts'],
    exclude: [
      '**/node_modules/**',
      ...(mode in SUITES ? [] : Object.values(SUITES).flat()),
      ...(mode === 'slow-share' ? slowFilesLeftOut() : []),
    ],
    globalSetup: ['test/support/global-setup.ts'],
    // A file may have no test in a share.
    ...(mode === 'faults-share' && { provide: { faultSeed: shareSeed() }, passWithNoTests: true }),
    env: { TZ: 'UTC' },
    // Most of a test's time goes to waiting for servers and for the disk.
    maxWorkers: 3,
    // Tests wait for conditions. These limits only keep a failing one from hanging.
    testTimeout: mode.startsWith('faults') ? 600_000 : 180_000,
    hookTimeout: 300_000,
  },
}));
