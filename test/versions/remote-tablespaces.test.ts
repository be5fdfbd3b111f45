import { expect, it } from 'vitest';

import { programsOfMajor } from '../support/majors.js';
import { RemoteSite } from '../support/remote.js';
import { createTable, rowsOf, testSandbox } from '../support/site.js';

it.each([14, 15, 16])(
  'backs up an in-place tablespace of PostgreSQL %i remotely, and one whose path is too long for tar',
  async (major) => {
    const sandbox = await testSandbox();
    const site = await RemoteSite.create({
      sandbox,
      pgBin: await programsOfMajor(sandbox, major),
      settings: { allow_in_place_tablespaces: 'on' },
    });
    await site.sql(`CREATE TABLESPACE near LOCATION ''`, createTable('t', 1000, 'TABLESPACE near'));
    const rows = await rowsOf(site.cluster, 't');
    // Only a delta restore makes the directories in the order of the manifest.
    expect(await rowsOf(await site.restoreBackup(await site.backUp('full'), '--delta'), 't')).toBe(
      rows,
    );

    const [far, moved] = [
      await sandbox.directory('f'.repeat(100)),
      await sandbox.directory('moved'),
    ];
    await site.sql(`CREATE TABLESPACE far LOCATION '${far}'`, 'ALTER TABLE t SET TABLESPACE far');
    const copy = await site.restoreBackup(await site.backUp('full'), '-T', `${far}=${moved}`);
    expect(await rowsOf(copy, 't')).toBe(rows);
  },
);
