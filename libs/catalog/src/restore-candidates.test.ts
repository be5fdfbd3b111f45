import { expect, it } from 'vitest';

import { Catalog } from './catalog.js';
import { oldestEndingAt } from './restore-candidates.js';
import { record } from './testing/records.js';

const catalog = new Catalog([
  record('new', 20_100, { recovery: { xid: 9, at: 20_600 } }),
  record('old', 9900, { recovery: { xid: 8, at: 10_600 }, endedAt: 11_200 }),
]);

it.each([
  ['the second in which it ended', 10_000_000n, 'old'],
  ['a moment within that second', 10_000_001n, undefined],
  ['the second in which it began', 9_000_000n, undefined],
  ['the second after', 11_000_000n, undefined],
  ['the second in which a later one ended', 20_000_000n, undefined],
])("takes only its last second for the oldest backup's end: %s", (_, time, id) => {
  const history = { timeline: 1, ancestors: [] };
  expect(oldestEndingAt(catalog, history, { kind: 'time', time })?.id).toBe(id);
});
