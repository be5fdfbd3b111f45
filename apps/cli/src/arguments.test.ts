import { expect, it } from 'vitest';

import { parseArguments } from './arguments.js';

const parse = (line: string) => parseArguments(line.split(' '));

it('takes options anywhere, grouped, attached or shortened', () => {
  expect(parse('-B /r show --pgd=/d detail -qZbincr 2026 --keep-data-g 3 -p5433')).toEqual({
    words: ['show', 'detail', '2026'],
    options: {
      backupPath: '/r',
      pgdata: '/d',
      quiet: true,
      compressData: true,
      backupMode: 'incremental',
      keepDataGenerations: 3,
      port: 5433,
    },
  });
});

it("resolves a shortened name to pg_rman's option before ours", () => {
  expect(parse('--compress --recovery-target-i no').options).toEqual({
    compressData: true,
    recoveryTargetInclusive: false,
  });
  expect(parse('--compress none').options).toEqual({ compress: 'none' });
  expect(parse('--comp').options).toEqual({ compressData: true });
});

it('collects tablespace mappings', () => {
  expect(
    parse('--tablespace-mapping /a\\=b=/c --tablespace-mapping=/d/=/e').options.tablespaceMapping,
  ).toEqual([
    { from: '/a=b', to: '/c' },
    { from: '/d', to: '/e' },
  ]);
});

it.each([
  ['--nope', /no option --nope/],
  ['-x', /no option -x/],
  ['--__proto__', /no option/],
  ['--keep', /ambiguous/],
  ['-B /a -B /b', /given twice/],
  ['-B', /needs a value/],
  ['-B relative', /absolute path/],
  ['--force=true', /takes no value/],
  ['-b fast', /full, incremental or archive/],
  ['--tablespace-mapping /a=/b=/c', /OLD=NEW/],
])('refuses %s', (line, message) => {
  expect(() => parse(line)).toThrow(message);
});
