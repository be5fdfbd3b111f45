import { readdirSync } from 'node:fs';

import { describe, expect } from 'vitest';

import { builtRelease } from '../../sandbox/release.js';
import { LONG, atEveryCall } from '../support/every-call.js';
import { flipByte } from '../support/faults.js';
import { grow, restoredRows, through } from '../support/mirror.js';
import { runBy } from '../support/release.js';
import { it } from '../support/share.js';
import { Site, expectError, rowsOf } from '../support/site.js';

const ENCRYPTED = { init: ['--encrypt'], env: { PGMUSTER_PASSPHRASE: 'open sesame, please' } };

const documentsOf = ({ repository }: Site) =>
  readdirSync(repository).filter((name) => /^(wal|mirrored)-.*json$/.test(name));

describe('upgrade', LONG, () => {
  it.each([
    ['a plain repository', { init: [], env: {} }, 'wal-read.json'],
    ['an encrypted one', ENCRYPTED, 'wal-read.sealed.json'],
  ])('%s, which knows of damaged WAL', async (_, { init, env }, findings) => {
    const site = await Site.create({ init: ['--format=1', ...init], env });
    const released = runBy(await builtRelease(site.sandbox), site);
    await grow(site, 'full');
    await site.archiveWal();
    const segment = await site.archiveWal();
    await grow(site, 'archive', 'full');
    const rows = await rowsOf(site.cluster, 't');
    await site.destroy();
    flipByte(site.storedSegment(segment));
    await site.run('validate', '--recheck');
    const windows = await site.json('show', 'windows');
    expect(JSON.stringify(windows)).toContain(segment);

    await atEveryCall(site, ['upgrade'], async () => {
      // It is wholly of one format or of the other, for today's code and for the release alike.
      const { changed } = await site.json('upgrade', '--dry-run');
      const shown = await released.run('show');
      if (changed) expect(shown.code).toBe(0);
      else expectError(shown, 'FORMAT_TOO_NEW', 22);
      expect(await site.json('show', 'windows')).toEqual(windows);

      expect(await site.json('upgrade')).toMatchObject({ format: 2, changed });
      expect(documentsOf(site)).toEqual([findings]);
      expect(await site.json('show', 'windows')).toEqual(windows);
      expect(await restoredRows(site)).toBe(rows);
    });
  });

  it('a mirror that follows, and has expired a backup', async () => {
    const site = await Site.create({ ...ENCRYPTED, init: ['--format=1', ...ENCRYPTED.init] });
    const mirror = through(site, site.sandbox.path('mirror'));
    await grow(site, 'full', 'full');
    await site.json('mirror', mirror.repository, '--keep-data-generations=1');
    await mirror.json('purge');
    const rows = await rowsOf(site.cluster, 't');
    await site.destroy();
    await site.json('upgrade');

    const args = ['mirror', mirror.repository];
    const check = async () => {
      expect((await site.json(...args)).backups).toEqual([]);
      expect(await mirror.json('upgrade', '--dry-run')).toMatchObject({ changed: false });
      expect(await restoredRows(mirror)).toBe(rows);
    };
    await atEveryCall(site, args, check, { repository: mirror.repository });
  });
});
