import { randomBytes } from 'node:crypto';
import { mkdir, mkdtemp, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';

import { expect, inject, it, onTestFinished } from 'vitest';

import { observeReplication } from './slots.js';

it('says what it can of a damaged data directory, and does not fail', async () => {
  const pgdata = await mkdtemp(join(inject('root'), 'slots-'));
  onTestFinished(() => rm(pgdata, { recursive: true }));
  expect(await observeReplication(pgdata, 17)).toEqual({ slots: [], subscriptions: [] });

  for (const name of ['lost', 'rotten', 'dropped.tmp']) {
    await mkdir(join(pgdata, 'pg_replslot', name), { recursive: true });
  }
  await writeFile(join(pgdata, 'pg_replslot/rotten/state'), randomBytes(200));
  await writeFile(join(pgdata, 'global'), '');
  expect(await observeReplication(pgdata, 17)).toEqual({
    slots: ['lost', 'rotten'].map((name) => ({ name, kind: 'unknown' })),
    subscriptions: [],
    problem: expect.stringContaining('ENOTDIR'),
  });
});
