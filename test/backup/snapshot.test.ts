import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { afterAll, beforeAll, expect, inject, it } from 'vitest';

import { Sandbox } from '../../sandbox/sandbox.js';
import { frozen, thaw, tripwire } from '../support/faults.js';
import { Site, createTable, expectError, insertRows, rowsOf } from '../support/site.js';

let sandbox: Sandbox;
let site: Site;

/** Snapshots by copying. PARTS says what; FAIL and HANG name a verb; MOUNT replaces its answer. */
const SCRIPT = `#!/bin/sh
cd "$WORK"
echo "$*" >> calls
[ "$*" = "$FAIL" ] && { echo 'it broke' >&2; echo SUCCESS; echo 'not the last line'; exit 0; }
[ "$*" = "$HANG" ] && { echo hanging >&2; sleep 600; }
case $1 in
  split) mkdir snapshot; cp -a main/data snapshot/PG-DATA; cp -a one snapshot/one; for part in $PARTS; do echo $part; done ;;
  mount) if [ -n "$MOUNT" ]; then echo "$MOUNT"; else for part in $PARTS; do echo "$part=$WORK/snapshot/$part"; done; fi ;;
  resync) rm -rf snapshot ;;
  *) echo 'chatter is ignored' ;;
esac
echo SUCCESS
exit 1
`;

const env = (more = {}) => ({ WORK: sandbox.root, PARTS: 'PG-DATA one', ...more });

function takeCalls() {
  const calls = readFileSync(sandbox.path('calls'), 'utf8').trimEnd().split('\n');
  rmSync(sandbox.path('calls'));
  return calls;
}

beforeAll(async () => {
  sandbox = await Sandbox.create(inject('root'));
  site = await Site.create({ sandbox });
  for (const name of ['one', 'two']) {
    await site.sql(
      `CREATE TABLESPACE ${name} LOCATION '${await sandbox.directory(name)}'`,
      createTable(name, 2000, `TABLESPACE ${name}`),
    );
  }
  await site.sql(createTable('t', 2000));
  writeFileSync(join(site.repository, 'snapshot_script'), SCRIPT, { mode: 0o755 });
});
afterAll(() => sandbox[Symbol.asyncDispose]());

it.each([
  ['full', 'PG-DATA one'],
  ['incremental', 'one'],
])(
  'takes a backup (%s) of "%s" from the snapshot after the stop, and of the rest before it',
  async (mode, PARTS) => {
    const backup = await frozen(
      site.start(
        ['backup', '-b', mode, '--json'],
        env({ PARTS, ...tripwire('SIGSTOP', 'listCluster', 2) }),
      ),
    );
    const tables = ['t', 'one', 'two'];
    const expected = await Promise.all(tables.map((table) => rowsOf(site.cluster, table)));

    // The backup has stopped, so only a copy of the live files could hold these.
    await site.sql(
      ...tables.map(
        (table) =>
          `DELETE FROM ${table} WHERE id % ${mode.length} = 0; ${insertRows(table, mode.length * 1e4, mode.length * 1e4 + 9)}`,
      ),
      'VACUUM',
      'CHECKPOINT',
    );
    const record = JSON.parse((await thaw(backup)).stdout);
    expect(takeCalls()).toEqual(['freeze', 'split', 'unfreeze', 'mount', 'umount', 'resync']);

    const moved = ['one', 'two'].map(
      (name) => `--tablespace-mapping=${sandbox.path(name)}=${sandbox.path(`${mode}-${name}`)}`,
    );
    const copy = await site.restoreBackup(record, ...moved);
    expect(await Promise.all(tables.map((table) => rowsOf(copy, table)))).toEqual(expected);
  },
);

const UP_TO_MOUNT = ['freeze', 'split', 'unfreeze', 'mount', 'umount cleanup', 'resync cleanup'];

it.each([
  [{ FAIL: 'freeze' }, ['freeze', 'unfreeze cleanup']],
  [{ FAIL: 'split' }, ['freeze', 'split', 'resync cleanup', 'unfreeze cleanup']],
  [{ FAIL: 'unfreeze' }, ['freeze', 'split', 'unfreeze', 'resync cleanup']],
  [{ FAIL: 'umount' }, ['freeze', 'split', 'unfreeze', 'mount', 'umount', 'resync cleanup']],
  [{ PARTS: 'nope' }, ['freeze', 'split', 'unfreeze', 'resync cleanup']],
  [{ MOUNT: 'one=/' }, UP_TO_MOUNT],
  [{ PARTS: 'one', MOUNT: 'one=/' }, UP_TO_MOUNT],
  [{ MOUNT: 'nonsense', FAIL: 'umount cleanup' }, UP_TO_MOUNT],
])('undoes its steps in reverse order after %j', async (fault, calls) => {
  await site.refuses(['backup', '-b', 'full'], 'SNAPSHOT_FAILED', 10, env(fault));
  expect(takeCalls()).toEqual(calls);
});

it('refuses a snapshot from before the backup', async () => {
  const stale = await site.clone();
  await site.refuses(
    ['backup', '-b', 'full'],
    'SNAPSHOT_FAILED',
    10,
    env({ PARTS: 'PG-DATA', MOUNT: `PG-DATA=${stale.pgdata}` }),
  );
  expect(takeCalls()).toEqual(UP_TO_MOUNT);
});

it('undoes them on SIGTERM too, in a verb or in the copy', async () => {
  const backup = site.start(['backup', '-b', 'full'], env({ HANG: 'split' }));
  await backup.printed(/hanging/);
  expectError(await backup.kill('SIGTERM'), 'INTERRUPTED', 13);
  expect(takeCalls()).toEqual(['freeze', 'split', 'resync cleanup', 'unfreeze cleanup']);

  await site.refuses(
    ['backup', '-b', 'full'],
    'INTERRUPTED',
    13,
    env(tripwire('SIGTERM', 'listCluster', 2)),
  );
  expect(takeCalls()).toEqual(UP_TO_MOUNT);
});

it('calls the script neither in a dry run nor for an archive backup', async () => {
  expect(await site.start(['backup', '-b', 'full', '-c'], env()).succeeded()).toMatch(/would call/);
  await site.start(['backup', '-b', 'archive'], env()).succeeded();
  expect(takeCalls).toThrow(/ENOENT/);
});
