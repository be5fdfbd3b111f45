import { describe, expect } from 'vitest';

import { Cluster } from '../../sandbox/cluster.js';
import { LONG, atEveryCall } from '../support/every-call.js';
import { grow, restoredRows, through } from '../support/mirror.js';
import { it } from '../support/share.js';
import { Site, rowsOf } from '../support/site.js';

const BEGIN = ['init', '--after-pg-upgrade'];

/** To the repository, a new cluster of the same version is like one that pg_upgrade has made. */
async function upgraded() {
  const old = await Site.create();
  await grow(old, 'full');
  await old.sql('DELETE FROM t WHERE id % 3 = 0');
  const rows = await rowsOf(old.cluster, 't');
  await old.cluster.stop();
  const { sandbox, cluster } = old;
  const next = await Cluster.create(sandbox, cluster.pgBin, 'new', { initdb: ['--wal-segsize=1'] });
  return { old, rows, site: old.on(next) };
}

describe('a new generation', LONG, () => {
  it('is begun once, and the old one keeps its last rows', async () => {
    const { rows, site } = await upgraded();
    await atEveryCall(site, BEGIN, async () => {
      expect(await site.json(...BEGIN)).toMatchObject({ generation: 2 });
      expect(await restoredRows(site, '--generation=1')).toBe(rows);
    });
  });

  it('reaches a mirror', async () => {
    const { old, rows, site } = await upgraded();
    const mirror = through(site, site.sandbox.path('mirror'));
    await old.json('mirror', mirror.repository);
    await site.json(...BEGIN);

    const args = ['mirror', mirror.repository];
    const check = async () => {
      await site.json(...args);
      expect(await restoredRows(mirror, '--generation=1')).toBe(rows);
      expect(await mirror.json(...BEGIN, '--check')).toMatchObject({ change: 'none' });
    };
    await atEveryCall(site, args, check, { repository: mirror.repository });
  });
});
