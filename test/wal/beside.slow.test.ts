import { existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';

import { expect, inject, it } from 'vitest';

import { readyFiles } from '#postgres/wal/archive-status';

import { Child } from '../../sandbox/child.js';
import { waitFor } from '../../sandbox/wait.js';
import { backUpByHand, invitation, startFleet, startJoined } from '../support/fleet.js';
import { Site, createTable, expectError, rowsOf, testSandbox } from '../support/site.js';

const SECRET = 'hunter2';

it('joins beside another tool only as told, by either way, and tells nobody its secret', async () => {
  const sandbox = await testSandbox();
  const theirs = await sandbox.directory('theirs');
  // A script under WAL-G's name. It refuses a file that it has, and prints its key when it fails.
  writeFileSync(
    `${theirs}/wal-g`,
    `to=${theirs}/\${2##*/}
     [ ! -e ${theirs}/broken ] && [ ! -e $to ] && cp "$2" $to && exit 0
     echo "the key $KEY is refused" >&2; exit 1`,
  );
  const command = `cd .; KEY='${SECRET} 100%%' sh ${theirs}/wal-g wal-push "%p" || exit 3 # it's theirs`;
  const site = await Site.create({ sandbox, settings: { archive_command: command } });
  const { cluster } = site;
  await site.sql(createTable('t', 100));
  const shown = () => cluster.value('SHOW archive_command');
  const printed: string[] = [];
  const run = async (child: Child) => {
    const outcome = await child.ended;
    printed.push(outcome.stdout, outcome.stderr);
    return outcome;
  };

  const advised = await run(site.start(['init', '--check']));
  expect(advised.stderr).toMatch(/--beside stream[^]*WAL-G gets no more WAL/);
  expect(advised.stdout).toMatch(/^archive_mode = on\narchive_command = .*archive-push/);
  const checked = await run(site.start(['check']));
  expectError(checked, 'WAL_NOT_ARCHIVED', 20);
  expect(checked.stderr).toMatch(/WAL-G archives[^]*--beside stream[^]*--beside command/);

  const fleet = await startFleet(sandbox, 'PostgreSQL');
  await backUpByHand(fleet);
  const config = sandbox.path('db-1.yaml');
  const line = await invitation(fleet, 'shop', '--agent', 'db-1');
  const place = ['-D', cluster.pgdata, '-B', site.repository, '--config', config];
  const join = (...args: string[]) =>
    run(new Child(inject('executable'), [...line, ...place, ...args]));
  expectError(await join('--beside', 'command'), 'INVALID_ARGUMENT', 12);
  expect(existsSync(config)).toBe(false);
  const { stdout, stderr } = await join('--configure');
  expect(stdout + stderr).toMatch(/WAL-G archives[^]*--beside stream/);
  expect(await shown()).toBe(command);

  // By the stream.
  expect(await join('--configure', '--beside', 'stream')).toMatchObject({ code: 0 });
  expect(readFileSync(config, 'utf8')).toMatch('stream: true');
  const agent = await startJoined(fleet, sandbox, 'db-1');
  await cluster.waitUntil('EXISTS (SELECT FROM pg_replication_slots WHERE active)');
  await fleet.run('shop/backups', { mode: 'full' });
  const healthBecomes = (pattern: RegExp) =>
    waitFor(`health ${pattern}`, async () => {
      const reply = await fleet.get<{ health }>('/v1/clusters/shop');
      printed.push(JSON.stringify(reply));
      const { status, reasons } = reply.health;
      return pattern.test([status, ...reasons.map(({ code }) => code)].join(' '));
    });
  await site.archiveWal();
  await healthBecomes(/^ok$/);
  expect((await join('--configure')).stdout).toMatch(/ok +archiving .*WAL-G, by the stream/);
  expect(await shown()).toBe(command);

  // The other tool's failure is a reason, and yet stops no backup.
  writeFileSync(`${theirs}/broken`, '');
  await site.sql('DELETE FROM t WHERE id > 50');
  await fleet.run('shop/backups', { mode: 'incremental' });
  await healthBecomes(/^critical ARCHIVER_FAILING$/);
  expect(await rowsOf(await site.restoreCopy(), 't')).toBe(await rowsOf(cluster, 't'));
  rmSync(`${theirs}/broken`);
  await site.archiveWal();

  await agent.kill('SIGTERM');
  printed.push((await agent.ended).stdout, (await agent.ended).stderr);
  await site.json('stream', '--drop-slot');
  expect((await run(site.start(['status']))).stdout).toMatch(/^CRITICAL.*serves only WAL-G/);

  // By the command. While the other tool fails, a backlog builds up that archive-push stores ahead.
  writeFileSync(config, readFileSync(config, 'utf8').replace('stream: true', 'stream: false'));
  expect(await join('--configure', '--beside', 'command')).toMatchObject({ code: 0 });
  const both = await shown();
  expect((await join('--configure', '--beside', 'command')).stderr).not.toMatch('has set');
  expect(await shown()).toBe(both);
  await site.backUp('full');

  writeFileSync(`${theirs}/broken`, '');
  const names: string[] = [];
  for (const id of [1, 2, 3, 4]) {
    await site.sql(`DELETE FROM t WHERE id = ${id}`);
    names.push(await cluster.value('SELECT pg_walfile_name(pg_switch_wal())'));
  }
  await waitFor('the push', () => names.every((name) => existsSync(site.storedSegment(name))));
  expect(await readyFiles(cluster.pgdata)).toEqual(expect.arrayContaining(names));
  rmSync(`${theirs}/broken`);
  await site.archiveWal();
  expect(names.filter((name) => !existsSync(`${theirs}/${name}`))).toEqual([]);
  expect(await rowsOf(await site.restoreCopy(), 't')).toBe(await rowsOf(cluster, 't'));

  expect((await join('--configure', '--take-over')).stderr).toMatch('WAL-G gets no more WAL');
  const last = await site.archiveWal();
  expect([site.storedSegment(last), `${theirs}/${last}`].map(existsSync)).toEqual([true, false]);
  expect(printed.join('\n')).not.toContain(SECRET);
});

it('offers only the stream beside a library, and makes no repository when asked for more', async () => {
  const site = await Site.pushing();
  await site.sql(`ALTER SYSTEM SET archive_command = ''`);
  await site.cluster.configure({ archive_library: 'basic_archive' });
  const other = site.sandbox.path('other');

  const args = ['init', '-B', other, '--beside', 'command'];
  expect(await site.refuses(args, 'INVALID_ARGUMENT', 12)).toMatch(/basic_archive[^]*no command/);
  expect(await site.refuses([...args, '--remote'], 'INVALID_ARGUMENT', 12)).toMatch('as it is');
  expect(existsSync(other)).toBe(false);
  expect((await site.json('init', '--check', '--beside', 'stream')).settings).toEqual([]);
  expect((await site.json('init', '--check', '--take-over')).settings).toEqual([
    expect.stringMatching(/^archive_command = .*archive-push/),
    "archive_library = ''",
  ]);
});
