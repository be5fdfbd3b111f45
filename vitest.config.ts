import { defineConfig } from 'vitest/config';

export default defineConfig(({ mode }) => ({
  ssr: { resolve: { conditions: ['pgmuster-source', 'node'] } },
  test: {
    // The other majors of PostgreSQL are large, and are installed only by "npm run test:versions".
    include:
      mode === 'versions'
        ? ['test/versions/*.test.ts']
        : ['{apps,libs}/**/*.test.ts', 'test/*.test.ts'],
    globalSetup: ['test/support/global-setup.ts'],
    env: { TZ: 'UTC' },
    // Most of a test's time goes to waiting for servers and for the disk.
    maxWorkers: 3,
    // Tests wait for conditions. These limits only keep a failing one from hanging.
    testTimeout: 180_000,
    hookTimeout: 300_000,
  },
}));
