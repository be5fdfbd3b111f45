import {
  appendFileSync,
  existsSync,
  mkdirSync,
  readFileSync,
  readdirSync,
  utimesSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';

import { expect, it } from 'vitest';

import { DAY } from '#common/units';

import { flipByte } from '../support/faults.js';
import { Site, createTable, insertRows, rowsOf } from '../support/site.js';

function age(path: string, days: number) {
  const time = new Date(Date.now() - days * DAY);
  utimesSync(path, time, time);
}

it('prunes the archive by count and by days, and only what it has read back', async () => {
  const site = await Site.create();
  const inArchive = (name: string) => join(site.cluster.arclogPath, name);
  const segments = () => readdirSync(site.cluster.arclogPath).filter((name) => name.length === 24);
  await site.sql(createTable('t', 10));
  await site.backUp('full');
  for (const id of [11, 12, 13]) {
    await site.sql(insertRows('t', id, id));
    await site.archiveWal();
  }
  await site.backUp('archive');

  const before = segments();
  for (const [i, name] of before.slice(0, -1).entries()) age(inArchive(name), 20 - i);
  const [oldest, rotten, differs] = [before[0], before.at(-3)!, before.at(-4)!];

  const plan = await site.json(
    'backup',
    '-b',
    'archive',
    '-c',
    `--keep-arclog-files=${before.length - 1}`,
    '--keep-arclog-days=3',
  );
  expect([plan.pruned, segments()]).toEqual([[inArchive(oldest)], before]);

  flipByte(site.storedSegment(rotten));
  flipByte(inArchive(differs));
  age(inArchive(differs), 10);
  const { stderr } = await site.run('backup', '-b', 'archive', '--keep-arclog-days=3');
  expect(stderr).toContain(`WARNING: keeping "${inArchive(differs)}"`);
  expect(readdirSync(site.cluster.arclogPath)).toEqual([
    differs,
    before.at(-1),
    expect.any(String),
  ]);

  await site.json('backup', '-b', 'archive', '--keep-arclog-files=1');
  expect(segments()).toEqual([differs, expect.any(String)]);

  // The rotten copy was stored again before its original went.
  expect(await rowsOf(await site.restoreCopy(), 't')).toBe(await rowsOf(site.cluster, 't'));
});

it('stores each server log once, prunes the old ones that it has read back, and gives them back', async () => {
  const site = await Site.create();
  const logs = join(site.cluster.pgdata, 'log');
  mkdirSync(logs);
  const names = ['x.log.1', 'b.log', 'c.log', 'x.log'];
  for (const [i, name] of names.entries()) {
    writeFileSync(join(logs, name), `${name}\n`.repeat(5000));
    age(join(logs, name), i * 5);
  }

  const first = await site.backUp('full', '-s');
  expect(first.readLogBytes).toBe(26 * 5000);
  appendFileSync(join(logs, 'x.log.1'), 'more\n');
  expect(
    (await site.backUp('archive', '-s', '--keep-srvlog-files=1', '--keep-srvlog-days=12'))
      .readLogBytes,
  ).toBe(8 * 5000 + 5);
  expect(readdirSync(logs)).toEqual(['b.log', 'c.log', 'x.log.1']);
  expect(await site.start(['show', 'detail']).succeeded()).toMatch(/ARCH {4}---- +\d+kB {4}40kB/);

  const extracted = site.sandbox.path('extracted');
  expect(await site.json('extract-logs', extracted)).toEqual(names.toSorted());
  expect(readFileSync(join(extracted, 'x.log'), 'utf8')).toBe('x.log\n'.repeat(5000));
  expect(readFileSync(join(extracted, 'x.log.1'), 'utf8')).toMatch(/more\n$/);

  await site.backUp('archive', '--keep-srvlog-files=1');
  const smallest = site
    .filesOf(first)[0]
    .sort((a, b) => readFileSync(a).length - readFileSync(b).length)[0];
  flipByte(smallest, 30);
  expect((await site.run('backup', '-b', 'archive', '-s', '--keep-srvlog-files=1')).stderr).toMatch(
    /WARNING: keeping .*b\.log/,
  );
  expect(readdirSync(logs)).toHaveLength(3);

  // A restore neither brings logs back nor takes away those that say what went wrong.
  expect(readdirSync(join((await site.restoreFiles()).pgdata, 'log'))).toEqual([]);
  await site.restoreInPlace();
  expect(readdirSync(logs)).toHaveLength(3);
  await site.refuses(
    ['backup', '-b', 'full', '-s', '-S', site.cluster.pgdata],
    'INVALID_ARGUMENT',
    12,
  );
});

it('leaves out every line of black_list, and takes a smooth checkpoint on request', async () => {
  const site = await Site.create({
    settings: { log_checkpoints: 'on', checkpoint_completion_target: '0' },
  });
  const paths = ['dumps/a', 'dumps_kept/a', 'one file', 'last'];
  for (const path of paths) {
    mkdirSync(join(site.cluster.pgdata, path, '..'), { recursive: true });
    writeFileSync(join(site.cluster.pgdata, path), 'x');
  }
  writeFileSync(
    join(site.repository, 'black_list'),
    '\uFEFF# big\r\ndumps/\r\n\r\none file\r\n./last',
  );

  await site.backUp('full', '--smooth-checkpoint');
  expect(readFileSync(site.cluster.logFile, 'utf8')).toMatch(/checkpoint starting: force wait/);
  const copy = await site.restoreFiles();
  expect(paths.filter((path) => existsSync(join(copy.pgdata, path)))).toEqual(['dumps_kept/a']);

  appendFileSync(join(site.repository, 'black_list'), '\n../outside');
  expect(await site.refuses(['backup', '-b', 'full'], 'INVALID_SETTINGS', 12)).toMatch(/line 6/);
});
