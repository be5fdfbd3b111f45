import { expect, it } from 'vitest';

import { standingIn } from './standby-names.js';

it.each([
  ['', 'unnamed'],
  ['standby1, pgmuster2', 'unnamed'],
  ['"a,pgmuster", "(pgmuster)"', 'unnamed'],
  ['"a*"', 'unnamed'],
  ['*', 'wildcard'],
  ['"*"', 'wildcard'],
  ['standby1,*', 'wildcard'],
  ['2(*)', 'wildcard'],
  [' aNy\t1\n( * ) ', 'wildcard'],
  ['FIRST 2 (standby1, "*")', 'wildcard'],
  ['*, pgmuster', 'wildcard'],
  ['ANY 1 (pgmuster, standby1)', 'optional'],
  ['ANY 2 (pgmuster, a, b)', 'optional'],
  ['ANY 2 (*, pgmuster)', 'optional'],
  ['standby1, pgmuster', 'optional'],
  ['FIRST 1 (standby1, pgmuster, *)', 'optional'],
  ['pgmuster, standby1', 'preferred'],
  ['FIRST 2 (*, pgmuster)', 'preferred'],
  ['2 (a, pgmuster, b)', 'preferred'],
  ['pgmuster', 'needed'],
  ['"PGmuster"', 'needed'],
  ['ANY 1 (pgmuster, PGMUSTER)', 'needed'],
  ['ANY 2 (pgmuster, standby1)', 'needed'],
  ['FIRST 2 ("a ""b"", c", pgmuster)', 'needed'],
])('under %j the stream is %s', (setting, standing) => {
  expect(standingIn(setting, 'pgmuster')).toBe(standing);
});
