import { execFileSync } from 'node:child_process';

import fc from 'fast-check';
import { expect, it } from 'vitest';

import { confLine, parseConfLine, quoteCommandWord } from './conf-file.js';

const awkward = fc.string({
  unit: fc.constantFrom(...Array.from(`a7 '"\\#%fp$();\`\n\r\té=`)),
  minLength: 1,
});

it('writes any value as one line that reads back the same', () => {
  fc.assert(
    fc.property(awkward, (value) => {
      expect(confLine('x', value)).not.toMatch(/[\r\n]/);
      expect(parseConfLine(confLine('x', value))).toEqual({ name: 'x', value });
    }),
    { seed: 1 },
  );
});

it('makes any text one word for the shell, after the server has replaced its escapes', () => {
  const words = fc.sample(awkward, { seed: 2, numRuns: 200 });
  const command = words
    .map(quoteCommandWord)
    .join(' ')
    .replace(/%(.)/g, (_, next) => (next === '%' ? '%' : 'REPLACED'));
  expect(
    execFileSync('sh', ['-c', `printf '%s\\0' ${command}`])
      .toString()
      .split('\0')
      .slice(0, -1),
  ).toEqual(words);
});

it('reads the forms that PostgreSQL allows', () => {
  const lines = ['Port=5433', '\tport 5433 # comment', "port = '54\\0633'", '#port = 1', 'port ='];
  expect(lines.map((line) => parseConfLine(line)?.value)).toEqual([
    '5433',
    '5433',
    '5433',
    undefined,
    undefined,
  ]);
});
