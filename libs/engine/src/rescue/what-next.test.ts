import { expect, it } from 'vitest';

import { adviceFor, psqlCommand } from './what-next.js';

it.each([
  [{}, 'shop', {}, '-d shop'],
  [{ localPort: 5433, password: 'secret' }, 'shop', {}, '-p 5433 -d shop'],
  [{ localPort: 5433, host: 'db-2' }, 'shop', {}, '-h db-2 -d shop'],
  [{ port: 6432 }, 'shop', { PGPORT: '1', PGUSER: 'me' }, '-p 6432 -U me -d shop'],
  [{}, `it's; $(x)`, {}, String.raw`-d 'it'\''s; $(x)'`],
  [{}, 'host=x', {}, String.raw`-d 'dbname='\''host=x'\'''`],
])('gives psql the way to the same database: %j, %s', (settings, database, env, words) => {
  expect(psqlCommand(settings, database, '/my home/a.sql', env)).toBe(
    `psql -X ${words} -f '/my home/a.sql'`,
  );
});

it('names only a few of the tables that are in the way', () => {
  expect(adviceFor(['a', 'b', 'c', 'd', 'e'])).toContain('still has a, b, c and 2 more.');
});
