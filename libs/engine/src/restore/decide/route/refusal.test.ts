import { expect, it } from 'vitest';

import { PgmusterError } from '#common/errors';

import { unlessNoRoute } from './refusal.js';

it('takes a refusal for the lack of a route, and an outage for an error', async () => {
  const gap = new PgmusterError('WAL_GAP', 'a gap', { hint: '' });
  const outage = new PgmusterError('IO_ERROR', 'the store is away', { hint: '' });
  expect(await unlessNoRoute(Promise.reject(gap))).toBeUndefined();
  await expect(unlessNoRoute(Promise.reject(outage))).rejects.toBe(outage);
});
