import { rmSync } from 'node:fs';

import { expect, it } from 'vitest';

import { waitFor } from '../../sandbox/wait.js';
import { daysLater, flipByte, snapshot } from '../support/faults.js';
import { Site } from '../support/site.js';

it('says in one line and an exit code how a repository is, and changes nothing', async () => {
  const site = await Site.pushing();
  const status = async (args: string[] = [], env = {}) => {
    const { code, stdout } = await site.start(['status', ...args], env).ended;
    return `${code} ${stdout}`;
  };

  expect(await status()).toMatch(/^2 CRITICAL: nothing can be restored\ncritical NO_BACKUP: /);
  const backup = await site.json('backup', '-b', 'full');
  expect(await status()).toMatch(/^1 WARNING: no backup has been validated/);
  await site.json('validate');
  const lost = await site.archiveWal();
  await site.archiveWal();

  const before = snapshot(site.repository);
  expect(await status()).toMatch(/^0 OK: the last backup began \d+s ago[^\n]*\n$/);
  expect(await status([], daysLater(1))).toMatch(/^0 OK/);
  expect(await status(['--max-wal-age=15m'], daysLater(1))).toMatch(/^2 .*\ncritical RPO_MISSED/);
  expect(await status([], daysLater(2))).toMatch(/^2 .*\ncritical BACKUP_OLD/);
  expect(await status(['--max-age=3d'], daysLater(2))).toMatch(/^0 OK/);
  expect(await status(['-B', '/no/such'])).toMatch(/^2 .*\ncritical REPOSITORY_UNREADABLE/);
  expect(await status(['--max-age=soon'])).toMatch(/^3 UNKNOWN: --max-age must be/);
  expect(await status(['-D', '/no/such'])).toMatch(/^3 UNKNOWN: the archiver cannot be judged/);
  expect(await status(['-W'])).toMatch(/^0 OK: [^;]*$/);
  expect(await status(['-U', 'nobody-at-all'])).toMatch(/^1 WARNING: the server cannot be asked/);
  expect(snapshot(site.repository)).toEqual(before);

  await site.sql('ALTER SYSTEM SET archive_mode = off');
  await site.cluster.stop();
  expect(await status()).toMatch(/^2 CRITICAL: the server is stopped/);
  expect(await status([], { PGDATA: undefined })).toMatch(/^0 OK: .*; the archiver is not judged/);
  await site.cluster.start();
  expect(await status()).toMatch(/^2 CRITICAL: .*archive_mode is off/);
  await site.sql('ALTER SYSTEM SET archive_mode = on');
  await site.cluster.stop();
  await site.cluster.start();

  await site.sql(`ALTER SYSTEM SET archive_command = 'false'`, 'SELECT pg_reload_conf()');
  await site.cluster.waitUntil(`current_setting('archive_command') = 'false'`);
  await waitFor('the archiver to fail', async () => {
    await site.sql('SELECT txid_current()', 'SELECT pg_switch_wal()');
    return (await status()).includes('ARCHIVER_FAILING');
  });

  rmSync(site.storedSegment(lost));
  expect(await status()).toContain('critical WAL_GAP');
  flipByte(site.filesOf(backup)[1]);
  await site.run('validate', '--recheck');
  expect(JSON.parse((await site.run('status', '--json')).stdout)).toMatchObject({
    status: 'critical',
    reasons: expect.arrayContaining([expect.objectContaining({ code: 'CORRUPTION' })]),
  });
});
