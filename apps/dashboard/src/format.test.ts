import { expect, it } from 'vitest';

import { parseLabels } from './format';

it.each([
  ['', {}],
  [' env = prod, tier=gold, ', { env: 'prod', tier: 'gold' }],
  ['note=a=b', { note: 'a=b' }],
])('reads the labels "%s"', (text, labels) => {
  expect(parseLabels(text)).toEqual(labels);
});

it.each([
  ['env=a, env=b', 'the label "env" is given twice'],
  ['prod', '"prod" is not a label'],
  ['env=', '"env=" is not a label'],
])('refuses the labels "%s"', (text, message) => {
  expect(() => parseLabels(text)).toThrow(message);
});
