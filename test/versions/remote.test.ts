import { it } from 'vitest';

import { programsOfMajor } from '../support/majors.js';
import { RemoteSite, liveRemotely } from '../support/remote.js';
import { testSandbox } from '../support/site.js';

it.each([12, 13, 14, 15, 16, 17, 18, 19])(
  'protects PostgreSQL %i over a replication connection',
  async (major) => {
    const sandbox = await testSandbox();
    const site = await RemoteSite.create({
      sandbox,
      pgBin: await programsOfMajor(sandbox, major),
      initdb: ['--data-checksums'],
      settings: major >= 17 ? { summarize_wal: 'on' } : {},
    });
    await liveRemotely(site, major >= 17);
  },
);
