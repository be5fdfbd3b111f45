import { expect, it } from 'vitest';

import { waitFor } from '../../sandbox/wait.js';
import { programsOfMajor } from '../support/majors.js';
import { RemoteSite, caughtUp, liveRemotely } from '../support/remote.js';
import { insertRows, rowsOf, testSandbox } from '../support/site.js';

it.each([12, 13, 14, 15, 16, 17, 18, 19])(
  'protects PostgreSQL %i over a replication connection, to its primary and to a standby',
  async (major) => {
    const sandbox = await testSandbox();
    const site = await RemoteSite.create({
      sandbox,
      pgBin: await programsOfMajor(sandbox, major),
      initdb: ['--data-checksums'],
      // Under "*" the stream has to move its slot by commands of its own.
      settings: {
        synchronous_standby_names: '*',
        synchronous_commit: 'local',
        ...(major >= 17 && { summarize_wal: 'on' }),
      },
    });
    const space = await liveRemotely(site, major >= 17);

    const standbys = await sandbox.directory('standbys');
    const standby = await site.standby('-T', `${space}=${standbys}`);
    await site.sql(insertRows('t', 200_001, 200_100));
    await caughtUp(standby, site.cluster);
    const backup = await site.on(standby).backUp('incremental');
    const moved = await sandbox.directory('from-standby');
    const copy = await site.restoreCopy('--from-backup', backup.id, '-T', `${standbys}=${moved}`);
    expect(await rowsOf(copy, 't')).toBe(await rowsOf(site.cluster, 't'));
  },
);

it('finds a lost slot on PostgreSQL 13, which tells nothing of slots', async () => {
  const sandbox = await testSandbox();
  const pgBin = await programsOfMajor(sandbox, 13);
  const site = await RemoteSite.create({
    sandbox,
    pgBin,
    settings: { max_slot_wal_keep_size: '2MB' },
  });
  const first = await site.stream();
  await site.backUp('full');
  await first.kill();
  await site.passSegments(6);
  expect(await site.reasons()).toContain('critical ARCHIVING_OFF');

  expect((await site.stream()).stderr).toContain('has lost WAL that the repository lacks');
  await waitFor('the gap', async () => String(await site.reasons()) === 'critical WAL_GAP');
});
