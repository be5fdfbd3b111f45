import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { expect, it } from 'vitest';

import { scratchDirectory } from '#repository/testing/scratch';

import { discoverPaths } from './discover-paths.js';

async function discover(files: Record<string, string | Buffer>) {
  const pgdata = scratchDirectory();
  mkdirSync(join(pgdata, 'conf.d'));
  for (const [name, content] of Object.entries(files)) writeFileSync(join(pgdata, name), content);

  const warnings: string[] = [];
  const { arclogPath, srvlogPath } = await discoverPaths(pgdata, undefined, (_, message) =>
    warnings.push(message),
  );
  return { arclogPath, srvlogPath: srvlogPath.replace(pgdata, 'PGDATA'), warnings };
}

it.each([
  ['test ! -f /a/%f && cp %p /a/%f', '/a'],
  [`cp "%p" "/a b/100%%/%f"`, '/a b/100%'],
  [`cp %p ''/it''\\\\''''s''/%f`, "/it's"],
  ['true', undefined],
])('finds the archive in %s', async (command, arclogPath) => {
  expect(await discover({ 'postgresql.conf': `archive_command = '${command}'` })).toEqual({
    arclogPath,
    srvlogPath: 'PGDATA/log',
    warnings: [],
  });
});

it('follows includes, and lets postgresql.auto.conf have the last word, however the files were saved', async () => {
  const files = {
    'postgresql.conf':
      "\uFEFFLog_Directory\t'first'\r\ninclude_dir 'conf.d' # more\r\narchive_command = 'cp %p /first/%f'\r\n",
    'conf.d/a.conf': Buffer.from("\uFEFFlog_directory = 'journal é'", 'utf16le'),
    'conf.d/b.conf.off': "log_directory = 'ignored'",
    'postgresql.auto.conf': "ARCHIVE_COMMAND='cp %p /last/%f'",
  };
  expect(await discover(files)).toEqual({
    arclogPath: '/last',
    srvlogPath: 'PGDATA/journal é',
    warnings: [],
  });
});

it('names the line that it cannot read', async () => {
  expect(
    (await discover({ 'postgresql.conf': "\narchive_command = 'cp %p /a/%f" })).warnings,
  ).toEqual([expect.stringContaining('line 2')]);
  await expect(
    discover({ 'postgresql.conf': Buffer.from("\n\nlog_directory = 'é'", 'latin1') }),
  ).rejects.toThrow(/line 3/);
  await expect(discover({ 'postgresql.conf': "include 'postgresql.conf'" })).rejects.toThrow(
    /line 1: includes nest/,
  );
});
