import { rmSync } from 'node:fs';

import { expect, it } from 'vitest';

import { flipByte } from '../support/faults.js';
import { Site, createTable, insertRows, rowsOf } from '../support/site.js';
import { startStream, streamed } from '../support/stream.js';

const NOTHING_WAITS = `NOT EXISTS (SELECT FROM pg_ls_archive_statusdir() WHERE name LIKE '%.ready')`;

/** Closes the segment without a commit, some time after the moment that it returns. */
async function closeQuietly(site: Site) {
  const time = await site.cluster.now();
  await site.cluster.waitUntil(`clock_timestamp() > '${time}'::timestamptz + '50 ms'`);
  await site.sql('SELECT pg_switch_wal()');
  return time;
}

async function windowsOf(site: Site) {
  return (await site.json('show', 'windows')).at(-1).windows;
}

async function rowsAt(site: Site, time: string) {
  const copy = await site.restoreCopy('--recovery-target-time', time);
  const rows = await rowsOf(copy, 't');
  await copy.stop('immediate');
  return rows;
}

it.each(['archive-push', 'cp'])(
  'restores to both ends of a window that %s has made, and not beyond it',
  async (archiver) => {
    const site = await (archiver === 'cp' ? Site.create() : Site.pushing());
    await site.sql(createTable('t', 10));
    const atBackup = await rowsOf(site.cluster, 't');
    await site.backUp('full');
    await site.sql(insertRows('t', 11, 20));
    const rows = await rowsOf(site.cluster, 't');
    const quiet = await closeQuietly(site);
    await site.cluster.waitUntil(NOTHING_WAITS);
    await site.sql(insertRows('t', 21, 30));
    const beyond = await site.cluster.now();

    const plan = await site.json(
      'restore',
      '--check',
      '-D',
      site.sandbox.path('copy'),
      '--recovery-target-time',
      quiet,
    );
    expect(plan.warnings).toEqual([expect.stringMatching(/^nothing was committed after/)]);
    await site.cluster.stop('immediate');
    rmSync(site.cluster.pgdata, { recursive: true });

    const [{ from, to }] = await windowsOf(site);
    expect(await rowsAt(site, from.time)).toBe(atBackup);
    expect(await rowsAt(site, quiet)).toBe(rows);
    expect(await rowsAt(site, to.time)).toBe(rows);
    await site.refuses(['restore', '--recovery-target-time', beyond], 'TARGET_UNREACHABLE', 21);
  },
);

it.each(['missing', 'damaged'])('restores to just before a segment that is %s', async (harm) => {
  const site = await Site.pushing();
  await site.sql(createTable('t', 10));
  await site.backUp('full');
  await site.sql(insertRows('t', 11, 20));
  const rows = await rowsOf(site.cluster, 't');
  await closeQuietly(site);
  await site.sql(insertRows('t', 21, 30));
  const inGap = await site.cluster.now();
  const lost = site.storedSegment(await site.archiveWal());
  await site.backUp('full');
  if (harm === 'missing') rmSync(lost);
  else flipByte(lost);
  await site.run('validate', '--recheck');

  const windows = await windowsOf(site);
  expect(windows).toHaveLength(2);
  expect(await rowsAt(site, windows[0].to.time)).toBe(rows);
  const refused = await site.run(
    'restore',
    '-D',
    site.sandbox.path('copy'),
    '--recovery-target-time',
    inGap,
  );
  expect(refused.stderr).toMatch(harm === 'missing' ? /WAL_GAP/ : /CORRUPT_DATA/);
});

it('does not take the time at which a late archiver copied a segment for the end of its commits', async () => {
  const site = await Site.create();
  await site.sql(createTable('t', 10));
  await site.backUp('full');
  const command = await site.cluster.value('SHOW archive_command');
  const archiveWith = async (text: string) => {
    await site.sql(`ALTER SYSTEM SET archive_command = $$${text}$$`, 'SELECT pg_reload_conf()');
    await site.cluster.waitUntil(`current_setting('archive_command') = $$${text}$$`);
  };

  await archiveWith('');
  await site.sql(insertRows('t', 11, 20));
  const late = await site.cluster.value('SELECT pg_walfile_name(pg_switch_wal())');
  await site.sql(insertRows('t', 21, 30));
  const time = await site.cluster.now();
  await site.cluster.waitUntil(`clock_timestamp() > '${time}'::timestamptz + '50 ms'`);
  await archiveWith(command);
  await site.cluster.waitUntil(`(SELECT last_archived_wal FROM pg_stat_archiver) = '${late}'`);

  const restore = ['restore', '-D', site.sandbox.path('copy'), '--recovery-target-time', time];
  await site.refuses(restore, 'TARGET_UNREACHABLE', 21);
});

it('restores to the end of each window after a restore in place, and after its undo', async () => {
  const site = await Site.pushing();
  await site.sql(createTable('t', 10));
  await site.backUp('full');
  await site.sql(insertRows('t', 11, 20));
  const rows = await rowsOf(site.cluster, 't');
  await closeQuietly(site);
  await site.cluster.waitUntil(NOTHING_WAITS);
  const [{ to }] = await windowsOf(site);

  await site.json('restore', '--stop', '--start', '--recovery-target=immediate');
  expect(await rowsAt(site, to.time)).toBe(rows);
  await site.json('restore', '--undo', '--start');
  expect(await rowsAt(site, to.time)).toBe(rows);
});

it('restores to the end of what a stream has stored', async () => {
  const site = await Site.pushing();
  await site.backUp('full');
  const stream = await startStream(site);
  await site.sql(createTable('t', 10));
  const rows = await rowsOf(site.cluster, 't');
  await streamed(site);
  await stream.kill('SIGKILL');
  await site.destroy();

  expect(await rowsAt(site, (await windowsOf(site))[0].to.time)).toBe(rows);
});

it('restores a running cluster in place to a time after its last archived segment', async () => {
  const site = await Site.pushing();
  await site.sql(createTable('t', 10));
  const rows = await rowsOf(site.cluster, 't');
  await site.backUp('full');
  const time = await site.cluster.now();

  const action = '--recovery-target-action=promote';
  await site.json('restore', '--stop', '--start', '--recovery-target-time', time, action);
  expect(await rowsOf(site.cluster, 't')).toBe(rows);
});
