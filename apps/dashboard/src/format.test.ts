import { expect, it } from 'vitest';

import { parseLabels, sentence } from './format';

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

it.each([
  ['the table is gone', 'The table is gone.'],
  ['public.orders is gone.', 'public.orders is gone.'],
  ['public."Orders" is gone', 'public."Orders" is gone.'],
])('makes a sentence of "%s"', (text, said) => {
  expect(sentence(text)).toBe(said);
});
