import { defineConfig } from 'vitest/config';

/** A test file that is left out of "npm test" says so in its name, and has a command of its own. */
const SUITES: Record<string, string[]> = {
  slow: ['test/*/*.slow.test.ts'],
  faults: ['test/*/*.faults.test.ts'],
  install: ['test/*/*.install.test.ts'],
  versions: ['test/versions/*.test.ts'],
};

export default defineConfig(({ mode }) => ({
  ssr: { resolve: { conditions: ['pgmuster-source', 'node'] } },
  test: {
    include: SUITES[mode] ?? ['{apps,libs}/**/*.test.ts', 'test/*/*.test.ts'],
    exclude: ['**/node_modules/**', ...(mode in SUITES ? [] : Object.values(SUITES).flat())],
    globalSetup: ['test/support/global-setup.ts'],
    env: { TZ: 'UTC' },
    // Most of a test's time goes to waiting for servers and for the disk.
    maxWorkers: 3,
    // Tests wait for conditions. These limits only keep a failing one from hanging.
    testTimeout: 180_000,
    hookTimeout: 300_000,
  },
}));
