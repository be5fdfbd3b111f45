import { expect, it } from 'vitest';

import { spellOutPeriod } from './event.js';
import { spellOut } from './target-fields.js';

it.each([
  [{ time: '2026-03-04 15:30:07.000123 CET' }, { time: '2026-03-04 14:30:07.000123+00' }],
  [{ time: '2026-03-04T15:30:07Z' }, { time: '2026-03-04T15:30:07Z' }],
  [{ before: '7' }, { xid: '7', inclusive: false }],
])('spells %o out for an older agent', (given, sent) => {
  expect(spellOut(given)).toEqual(sent);
});

it('spells a period out for an older agent', () => {
  expect(spellOutPeriod({ since: '2h', until: '2026-03-04 Europe/Paris' })).toEqual({
    since: '2h',
    until: '2026-03-04T22:59:59.999Z',
  });
});
