import { expect, it } from 'vitest';

import { serverHealth } from './server-health.js';

it.each([
  ['ok', 1, 1, 'ok'],
  ['failing', 6, 900, undefined],
  ['failing', 30, 1, 'warning'],
  ['stale', 900, 10, undefined],
  ['stale', 3, 900, undefined],
  ['stale', 900, 120, 'warning'],
  ['off', 900, 900, undefined],
] as const)(
  'judges a backup that is %s, unchecked for %i s and up for %i s',
  (state, unchecked, uptime, expected) => {
    const problem = state === 'ok' ? null : { message: 'why', hint: 'what to do' };
    const ages = { unchecked: unchecked * 1000, uptime: uptime * 1000 };
    expect(serverHealth({ state, problem }, ages)?.status).toBe(expected);
  },
);
