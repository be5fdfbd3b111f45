import { expect, it } from 'vitest';

import { accidentIn, type Filter } from './choose-findings.js';
import type { Finding } from './classify.js';

const did = (kind: Finding['kind'], name: string, rows: number | null, more = {}): Finding => ({
  kind,
  database: 'shop',
  table: name,
  rows,
  concerns: [{ schema: 's', name }],
  ...more,
});
const scratch = did('drop-table', 'a', null, { isScratch: true });
const small = did('update', 'a', 12, { tableRows: 12 });

it.each<[string, Finding[], string, (Filter & { minRows?: number })?]>([
  ['a few rows', [did('delete', 'a', 999), did('update', 'b', 999)], ''],
  ['a cascade', [did('delete', 'a', 1), did('delete', 'b', 999), did('update', 'c', 1)], 'abc'],
  [
    'one table of a cascade',
    [did('delete', 'a', 1), did('delete', 'b', 999)],
    'a',
    { tables: [{ name: 'a' }] },
  ],
  ['a load', [did('insert', 'a', 5000), did('update', 'b', 1)], ''],
  ['a truncation and a load', [did('truncate', 'a', null), did('insert', 'b', 5)], 'a'],
  ['all of a small table', [small, did('delete', 'b', 1)], 'ab'],
  ['the same under a raised limit', [small], '', { minRows: 1001 }],
  ['a scratch table', [scratch, did('delete', 'b', 1)], ''],
  ['a scratch table of the name that is asked for', [scratch], '', { tables: [{ name: 'a' }] }],
  ['a scratch table with its schema', [scratch], 'a', { tables: [{ schema: 's', name: 'a' }] }],
])('judges %s', (_name, findings, listed, { minRows = 1000, tables } = {}) => {
  expect(
    accidentIn(findings, { tables }, minRows)
      .map(({ table }) => table)
      .join(''),
  ).toBe(listed);
});
