import { expect, it } from 'vitest';

import { freeSchemaName } from './schema-name';

it.each([
  ['rescued_7', ['rescued_8'], 'rescued_7'],
  ['rescued_7', ['rescued_7'], 'rescued_7_2'],
  ['rescued_7', ['rescued_7_2', 'rescued_7'], 'rescued_7_3'],
  ['ä'.repeat(31), ['ä'.repeat(31)], `${'ä'.repeat(30)}_2`],
])('proposes for %s, beside %j, the schema %s', (wanted, taken, name) => {
  expect(freeSchemaName(wanted, taken)).toBe(name);
});
