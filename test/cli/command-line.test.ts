import {
  appendFileSync,
  existsSync,
  mkdirSync,
  readFileSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';

import { afterAll, beforeAll, expect, inject, it } from 'vitest';

import { Child } from '../../sandbox/child.js';
import { reservePort } from '../../sandbox/ports.js';
import { Sandbox } from '../../sandbox/sandbox.js';
import { snapshot } from '../support/faults.js';
import { Site, createTable, expectError, rowsOf } from '../support/site.js';

let sandbox: Sandbox;
let site: Site;

beforeAll(async () => {
  sandbox = await Sandbox.create(inject('root'));
  site = await Site.create({ sandbox });
  await site.sql(createTable('t', 1000));
  await site.backUp('full');
  await site.json('BACKUP', '--backup-mode=a');
});
afterAll(() => sandbox[Symbol.asyncDispose]());

const TIME = String.raw`\d{4}-\d\d-\d\d \d\d:\d\d:\d\d`;

it('finds the archive and log directories at init', () => {
  const { arclogPath, pgdata } = site.cluster;
  expect(readFileSync(join(site.repository, 'pg_rman.ini'), 'utf8')).toBe(
    `ARCLOG_PATH='${arclogPath}'\nSRVLOG_PATH='${pgdata}/log'\n`,
  );
});

it("shows backups in pg_rman's layouts, newest first", async () => {
  const lines = async (...args: string[]) =>
    (await site.start(args).succeeded()).trimEnd().split('\n');

  expect(await lines('show')).toEqual([
    '='.repeat(69),
    ' StartTime           EndTime              Mode    Size   TLI  Status ',
    '='.repeat(69),
    expect.stringMatching(`^${TIME}  ${TIME}  ARCH  [ \\d]{4}[k\\d]B     1  DONE$`),
    expect.stringMatching(`^${TIME}  ${TIME}  FULL  [ \\d]{4}kB     1  OK$`),
  ]);
  expect(await lines('show', 'detail')).toEqual([
    '='.repeat(118),
    ' StartTime           EndTime              Mode    Data  ArcLog  SrvLog   Total  Compressed  CurTLI  ParentTLI  Status ',
    '='.repeat(118),
    expect.stringMatching(
      `^${TIME}  ${TIME}  ARCH    ----  [ \\d]{4}kB    ----  .{6}        true       1          0  DONE$`,
    ),
    expect.stringMatching(
      `^${TIME}  ${TIME}  FULL  [ \\d]{4}kB  [ \\d]{4}kB    ----  [ \\d]{4}kB        true       1          0  OK$`,
    ),
  ]);

  const started = (await lines('show'))[4].slice(0, 19);
  expect(await lines('show', started)).toEqual(
    expect.arrayContaining(['BACKUP_MODE=FULL', `START_TIME='${started}'`, 'STATUS=OK']),
  );
  expect(await lines('show', '2001')).toHaveLength(3);
});

it('changes nothing with --check', async () => {
  const before = snapshot(site.repository);
  const elsewhere = sandbox.path('elsewhere');
  for (const args of [
    ['backup', '-b', 'i'],
    ['validate'],
    ['restore', '-D', elsewhere],
    ['delete', '-f', '2999'],
  ]) {
    expect(await site.start([...args, '--check']).succeeded()).toMatch(/would|destination/);
  }
  expect(await site.run('init', '-c', '-B', elsewhere)).toMatchObject({
    code: 0,
    stderr: expect.stringContaining('would make a repository'),
  });
  expect(await site.run('init', '-c')).toMatchObject({
    code: 0,
    stderr: expect.stringContaining('is not empty'),
  });

  expect(snapshot(site.repository)).toEqual(before);
  expect(existsSync(elsewhere)).toBe(false);
});

it('puts the command line before pg_rman.ini, and that before the environment', async () => {
  const other = new Site(sandbox, site.cluster, sandbox.path('second'));
  await other.start(['init']).succeeded();
  const compressed = async (args: string[], env: object) =>
    JSON.parse(
      await other.start(['backup', '--json', ...args], { BACKUP_MODE: 'full', ...env }).succeeded(),
    ).compressed;

  expect(await compressed([], { COMPRESS_DATA: 'false' })).toBe(false);
  expect(await rowsOf(await other.restoreCopy(), 't')).toBe(await rowsOf(site.cluster, 't'));

  appendFileSync(join(other.repository, 'pg_rman.ini'), 'COMPRESS_DATA = yes\n');
  expect(await compressed([], { COMPRESS_DATA: 'false' })).toBe(true);
  expect(await compressed(['--compress=none'], {})).toBe(false);
});

it('answers bad input with a code, a hint and the exit code of pg_rman', async () => {
  const empty = await sandbox.directory('empty');
  const occupied = await sandbox.directory('occupied');
  writeFileSync(join(occupied, 'file'), '');
  mkdirSync(join(occupied, 'pg_rman.ini'));

  const cases: Array<[string[], string, number]> = [
    [[], 'NO_COMMAND', 1],
    [['bakup'], 'INVALID_ARGUMENT', 12],
    [['backup'], 'INVALID_ARGUMENT', 12],
    [['backup', '-b', 'full', '--nope'], 'INVALID_ARGUMENT', 12],
    [['backup', 'full'], 'INVALID_ARGUMENT', 12],
    [['backup', '-b', 'full', '-p', String(await reservePort())], 'CONNECTION_FAILED', 15],
    [['backup', '-b', 'full', '-U', 'nobody-at-all'], 'CONNECTION_FAILED', 15],
    [['backup', '-b', 'full', '-D', empty], 'WRONG_CLUSTER', 10],
    [['backup', '-b', 'full', '-A', '/no/such'], 'CLUSTER_NOT_READY', 10],
    [['init'], 'REPOSITORY_NOT_EMPTY', 2],
    [['init', '-B', empty, '-D', occupied], 'CONTROL_FILE_MISSING', 1],
    [['show', '-B', empty], 'REPOSITORY_NOT_FOUND', 22],
    [['show', '-B', '/no/such'], 'REPOSITORY_NOT_FOUND', 22],
    [['show', '-B', occupied], 'IO_ERROR', 10],
    [['show', 'tomorrow'], 'INVALID_ARGUMENT', 12],
    [['delete'], 'INVALID_ARGUMENT', 12],
    [['delete', '03/04/2026'], 'INVALID_ARGUMENT', 12],
    [['restore', '--recovery-target-xid=5', '--recovery-target-time=2026'], 'INVALID_ARGUMENT', 12],
    [['restore', '--recovery-target-lsn=5'], 'INVALID_ARGUMENT', 12],
    [['agent'], 'INVALID_ARGUMENT', 12],
    [['agent', '--config', '/no/such'], 'INVALID_SETTINGS', 12],
    [
      ['archive-get', '000000010000000000000001', '/dev/null', '-B', empty],
      'REPOSITORY_NOT_FOUND',
      126,
    ],
  ];
  for (const [args, code, exitCode] of cases) await site.refuses(args, code, exitCode);

  expectError(await Child.pgmuster(['show']).ended, 'INVALID_ARGUMENT', 12);
  expect(await site.statuses()).toEqual(['OK', 'DONE']);
});

it("gives another command's option a notice, unless it promises another outcome", async () => {
  const shared = ['-b', 'full', '-Z', '--keep-data-days=7', '-p', '5432'];
  for (const command of [['show'], ['validate', '--check'], ['restore', '--check']]) {
    const { code, stderr } = await site.run(...command, ...shared);
    expect([code, stderr.match(/^NOTICE: \w+ ignores --/gm)?.length]).toEqual([0, 4]);
  }

  const before = snapshot(site.repository);
  for (const [right, ...args] of [
    ['--recovery-target-time', 'restore', '--until=2026'],
    ['--check', 'restore', '--recheck'],
    ['-D', 'restore', '-o', '/srv/copy'],
    ['fleet restore', 'restore', '--agent=db-2'],
    ['--recovery-target-time', 'drill', '--until=2026'],
    ['pgmuster expire', 'delete', '2999', '--keep-data-generations=2'],
    ['--keep-data-days', 'expire', '--until=2026', '--keep-data-generations=1'],
    ['delete DATE', 'purge', '--until=2026'],
    ['operand', 'combine', '--recovery-target-time=2026'],
  ]) {
    expect((await site.refuses(args, 'INVALID_ARGUMENT', 12)).split('HINT')[1]).toContain(right);
  }
  expect(snapshot(site.repository)).toEqual(before);
});

it.each([
  [['resotre'], '"restore"'],
  [['restore', '--recovery-targte-time=2026'], '"--recovery-target-time"'],
  [['restore', '--recovery-target-action=promte'], '"promote"'],
  [['fleet', 'stauts'], '"status"'],
])('names what %j may have meant', async (args, meant) => {
  expect(await site.refuses(args, 'INVALID_ARGUMENT', 12)).toContain(
    `HINT: Did you mean ${meant}?`,
  );
});

it('prints one JSON value with --json: the error, unless there is a result', async () => {
  const printed = async (...args: string[]) =>
    JSON.parse((await site.run(...args, '--json')).stdout);
  expect(await printed('show', '-B', '/no/such')).toEqual({
    code: 'REPOSITORY_NOT_FOUND',
    message: expect.stringContaining('/no/such'),
    facts: { path: '/no/such' },
    hint: expect.any(String),
  });
  expect(await printed('show', '--nope')).toMatchObject({ code: 'INVALID_ARGUMENT' });
  expect(await printed('check', '-U', 'nobody-at-all')).toContainEqual(
    expect.objectContaining({ status: 'failed' }),
  );
});

it('says where the cluster lay when a restore has no destination', async () => {
  const report = await site.refuses(['restore'], 'INVALID_ARGUMENT', 12, { PGDATA: '' });
  expect(report).toContain(`The newest backup is of PostgreSQL 17 in "${site.cluster.pgdata}"`);
});

it('finishes an interrupted init, but only with the same encryption', async () => {
  const begun = new Site(sandbox, site.cluster, sandbox.path('begun'));
  const secret = { PGMUSTER_PASSPHRASE: 'the passphrase' };
  await begun.start(['init', '--encrypt'], secret).succeeded();
  rmSync(join(begun.repository, 'pg_rman.ini'));

  await begun.refuses(['init'], 'REPOSITORY_NOT_EMPTY', 2);
  await begun.refuses(['init', '--encrypt'], 'REPOSITORY_NOT_EMPTY', 2, {
    PGMUSTER_PASSPHRASE: 'another',
  });
  await begun.start(['init', '--encrypt'], secret).succeeded();
  await begun.start(['backup', '-b', 'full'], secret).succeeded();
});

it('prints help and version, and is silent with --quiet', async () => {
  expect(await site.run('restore', '--help')).toMatchObject({
    code: 0,
    stdout: expect.stringContaining('--recovery-target-time'),
  });
  expect(await site.run('--version')).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/^pgmuster \d/),
  });
  expect(await site.run('purge', '-q')).toEqual({ code: 0, stdout: '', stderr: '' });
});
