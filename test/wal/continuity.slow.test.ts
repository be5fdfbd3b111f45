import { readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { expect, it } from 'vitest';

import { readyFiles } from '#postgres/wal/archive-status';
import { runProgram } from '#postgres/server/pg-ctl';

import { flipByte } from '../support/faults.js';
import { Site, createTable, insertRows, recover } from '../support/site.js';

const COUNT = 'SELECT count(*) FROM t';

it('shows the windows on both sides of a gap, and refuses a target inside it with the nearest points', async () => {
  const site = await Site.create();
  await site.sql(createTable('t', 1));
  const first = await site.backUp('full');
  const steps = [];
  for (const id of [2, 3, 4, 5]) {
    await site.sql(insertRows('t', id, id));
    steps.push({ time: await site.cluster.now(), segment: await site.archiveWal() });
  }
  const second = await site.backUp('full');
  site.emptyArchive();
  expect(await site.json('show', 'windows')).toMatchObject([
    { timeline: 1, windows: [{ backupId: first.id }], gaps: [] },
  ]);

  // Plain validation reads only WAL that it has not read yet.
  const original = readFileSync(site.storedSegment(steps[1].segment));
  flipByte(site.storedSegment(steps[1].segment));
  await site.json('validate');
  expect(await site.refuses(['validate', '--recheck'], 'WAL_GAP', 22)).toContain(steps[1].segment);
  rmSync(site.storedSegment(steps[2].segment));

  expect(await site.json('show', 'windows')).toMatchObject([
    {
      windows: [
        { backupId: first.id, from: { lsn: first.stopLsn } },
        { backupId: second.id, from: { lsn: second.stopLsn } },
      ],
      gaps: [{ firstSegment: steps[1].segment, lastSegment: steps[2].segment, windowsBefore: 1 }],
    },
  ]);
  expect((await site.run('show')).stderr).toMatch(/WARNING: timeline 1 has a gap/);
  expect(await site.start(['show', 'windows']).succeeded()).toMatch(
    /^timeline 1\n {2}window .*\n {2}window .*\n {2}gap /,
  );
  expect(await site.run('validate')).toMatchObject({
    code: 0,
    stderr: expect.stringContaining('has a gap'),
  });

  const elsewhere = ['restore', '-D', site.sandbox.path('elsewhere'), '--recovery-target-time'];
  expect(await site.refuses([...elsewhere, steps[2].time], 'CORRUPT_DATA', 22)).toMatch(
    /lastReachableLsn: .*nextReachableLsn/,
  );
  writeFileSync(site.storedSegment(steps[1].segment), original);
  const stderr = await site.refuses([...elsewhere, steps[2].time], 'WAL_GAP', 22);
  expect(stderr).toMatch(new RegExp(`lastReachableLsn: .*nextReachableLsn: ${second.stopLsn}`));
  expect(await (await site.restoreCopy('--recovery-target-time', steps[0].time)).value(COUNT)).toBe(
    '2',
  );

  // A gap that no later backup bridges is an error at once.
  const lost = await site.archiveWal();
  await site.archiveWal();
  rmSync(join(site.cluster.arclogPath, lost));
  await site.refuses(['validate'], 'WAL_GAP', 22);
});

it('accepts a record that a crash cut at a segment boundary and the server overwrote', async () => {
  const site = await Site.create();
  const { cluster } = site;
  await site.sql(createTable('t', 1));
  await site.backUp('full');

  // The record fills segments that get archived, and its end is lost with the last one.
  const last = await cluster.value([
    `SELECT pg_logical_emit_message(true, 'x', repeat('y', 2500000))`,
    'SELECT pg_walfile_name(pg_current_wal_insert_lsn())',
  ]);
  await cluster.waitUntil(
    `(SELECT count(*) = 0 FROM pg_ls_archive_statusdir() WHERE name LIKE '%.ready')`,
  );
  await cluster.stop('immediate');
  expect(await readyFiles(cluster.pgdata)).toEqual([]);
  rmSync(join(cluster.pgdata, 'pg_wal', last));
  await cluster.start();

  await site.sql(insertRows('t', 2, 3));
  await site.backUp('archive');
  await site.json('validate', '--recheck');

  const copy = await site.restoreCopy();
  expect(await copy.value(COUNT)).toBe('3');
  expect(readFileSync(copy.logFile, 'utf8')).toMatch(/successfully skipped missing contrecord/);
});

it('restores across a failover and ten promotions in a row', async () => {
  const site = await Site.create();
  await site.sql(createTable('t', 1));
  await site.backUp('full');

  const standby = await site.standby();
  await site.sql(insertRows('t', 2, 2));
  await site.archiveWal();
  await standby.waitUntil(`(${COUNT}) = 2`);
  await site.cluster.stop('immediate');

  const successor = new Site(site.sandbox, standby, site.repository);
  const times = [];
  for (let timeline = 2; timeline <= 11; timeline++) {
    if (timeline > 2) {
      await standby.stop();
      await runProgram('touch', [join(standby.pgdata, 'standby.signal')], site.sandbox);
      await standby.start();
    }
    await standby.sql(['SELECT pg_promote()', insertRows('t', timeline + 1, timeline + 1)]);
    // The rest need no repository to be promoted.
    if (timeline === 2) await standby.configure({ restore_command: 'false' });
    times.push(await standby.now());
  }
  expect(await successor.backUp('archive')).toMatchObject({ timeline: 11 });
  await successor.destroy();

  const windows = await site.json('show', 'windows');
  expect(windows.at(-1)).toMatchObject({
    timeline: 11,
    parent: { timeline: 10 },
    gaps: [],
    windows: [{}],
  });
  expect(await (await site.restoreCopy()).value(COUNT)).toBe('12');
  expect(
    await (
      await site.restoreCopy(
        '--recovery-target-timeline=latest',
        '--recovery-target-time',
        times[8],
      )
    ).value(COUNT),
  ).toBe('11');
});

it('is not led astray by a promoted clone that archives, and says that it exists', async () => {
  const site = await Site.create();
  await site.sql(createTable('t', 10));
  await site.backUp('full');

  const stray = await site.restoreFiles();
  await stray.configure({ archive_mode: 'on' });
  await (await recover(stray)).sql('DELETE FROM t');
  await new Site(site.sandbox, stray, site.repository).archiveWal();

  await site.sql(insertRows('t', 11, 12));
  await site.backUp('incremental');
  const plan = await site.json('restore', '--check', '-D', site.sandbox.path('elsewhere'));
  expect(plan).toMatchObject({
    timeline: 1,
    warnings: [expect.stringMatching(/^A LATER TIMELINE EXISTS/)],
  });
  expect(await (await site.restoreCopy()).value(COUNT)).toBe('12');

  // The clone's timeline is whole, and must not hide a gap in the cluster's own.
  const lost = await site.archiveWal();
  await site.archiveWal();
  rmSync(join(site.cluster.arclogPath, lost));
  await site.refuses(['validate'], 'WAL_GAP', 22);
  expect((await site.run('check')).stdout).toContain(`WAL is missing or damaged from ${lost}`);
});

it('reads a segment that is put into a gap, and takes a good copy in place of a damaged one', async () => {
  const site = await Site.create();
  await site.backUp('full');
  await site.sql(createTable('t', 1000));
  const name = await site.archiveWal();
  await site.archiveWal();
  const path = join(site.cluster.arclogPath, name);
  const away = site.sandbox.path('away');

  renameSync(path, away);
  await site.refuses(['validate'], 'WAL_GAP', 22);
  renameSync(away, path);
  const mend = flipByte(path, 10_000);
  await site.refuses(['validate'], 'WAL_GAP', 22);
  mend();
  await site.backUp('archive');
  await site.json('validate');

  flipByte(site.storedSegment(name));
  renameSync(path, away);
  await site.refuses(['validate', '--recheck'], 'BACKUP_CORRUPT', 22);
  renameSync(away, path);
  await site.json('validate');
  site.emptyArchive();
  expect(await (await site.restoreCopy()).value(COUNT)).toBe('1000');
});

it('finds the newest segment rotten, though no backup vouches for it', async () => {
  const site = await Site.pushing();
  await site.sql(createTable('t', 1));
  await site.backUp('full');
  await site.sql(insertRows('t', 2, 3));
  const newest = await site.archiveWal();
  await site.cluster.stop('immediate');

  const mend = flipByte(site.storedSegment(newest));
  expect(await site.refuses(['validate', '--recheck'], 'WAL_GAP', 22)).toContain(newest);
  await site.refuses(['validate'], 'WAL_GAP', 22);
  expect(await site.json('show', 'windows')).toMatchObject([{ gaps: [{ lastSegment: newest }] }]);

  mend();
  await site.json('validate');
  expect(await (await site.restoreCopy()).value(COUNT)).toBe('3');
});

it('does not pass over a timeline whose history file is lost or rotten', async () => {
  const site = await Site.pushing();
  await site.sql(createTable('t', 1));
  await site.backUp('full');
  await site.restoreInPlace();
  await site.sql(insertRows('t', 2, 50));
  await site.archiveWal();
  const history = join(site.repository, 'history', '00000002.history');
  const restore = ['restore', '--check', '-D', site.sandbox.path('elsewhere')];

  flipByte(history);
  expect(await site.refuses(['validate'], 'WAL_GAP', 22)).toContain('00000002.history is damaged');
  await site.refuses(restore, 'WAL_GAP', 22);

  rmSync(history);
  expect(await site.refuses(['validate'], 'WAL_GAP', 22)).toContain('00000002.history is missing');
  await site.refuses([...restore, '--recovery-target-timeline=latest'], 'WAL_GAP', 22);
  expect(await site.refuses(restore, 'WAL_GAP', 22)).toContain(
    '--recovery-target-timeline current',
  );
  expect((await site.json(...restore, '--recovery-target-timeline=current')).warnings).toEqual([
    expect.stringMatching(/^A LATER TIMELINE EXISTS/),
  ]);

  await site
    .start(['archive-push', join(site.cluster.pgdata, 'pg_wal', '00000002.history')])
    .succeeded();
  expect(await (await site.restoreCopy('--recovery-target-timeline=latest')).value(COUNT)).toBe(
    '50',
  );
});
