import { execFileSync } from 'node:child_process';

import { expect, it } from 'vitest';

import { joinCommand, problemOf } from './command';

const SHOP = { name: 'shop', hosts: 'db-1, db-2', ports: '5432 5433', role: 'backup' };

it('gives a shell each field as one word, whatever is in it', () => {
  const odd = { ...SHOP, role: `o'neil $HOME`, backupRoot: 's3://b/p?region=x&profile=y' };
  const line = joinCommand('http://[::1]:7432', 'pgmi_x', odd);
  const words = execFileSync('sh', ['-c', `printf '%s\\n' ${line}`], { encoding: 'utf8' });
  expect(words.trim().split('\n').join('|')).toBe(
    `pgmuster|join|http://[::1]:7432|--token|pgmi_x|--remote|--cluster-name|shop|-h|db-1,db-2|-p|5432,5433|-U|o'neil $HOME|--backup-root|s3://b/p?region=x&profile=y`,
  );
});

it.each([
  [{}, undefined],
  [{ hosts: '::1,fe80::2' }, undefined],
  [{ name: 'orders' }, /already/],
  [{ name: 'my shop' }, /a name has/],
  [{ hosts: ',' }, /give a host/],
  [{ hosts: 'db-1:5432,db-2:5432' }, /fields of their own/],
  [{ hosts: 'postgres://u:secret@db-1', ports: '1' }, /fields of their own/],
  [{ ports: '70000' }, /from 1 to 65535/],
  [{ ports: '1,2,3' }, /one for each/],
])('judges %j', (change, problem) => {
  expect(problemOf({ ...SHOP, ...change }, ['orders'])).toEqual(
    problem && expect.stringMatching(problem),
  );
});
