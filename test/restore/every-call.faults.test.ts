import { existsSync, readdirSync, rmSync, rmdirSync } from 'node:fs';
import { join } from 'node:path';

import { describe, expect } from 'vitest';

import { replacementOf } from '#common/files';
import { WORK_FOLDER } from '#engine/restore/observe/kept-state';

import { LONG, rewinder, sweep } from '../support/every-call.js';
import { spreadSite } from '../support/replaced.js';
import { it } from '../support/share.js';
import { expectError, insertRows, recover, type Site } from '../support/site.js';

const COUNT = 'SELECT count(*) FROM t';

/** The new cluster's own files, of which there are hundreds, while they are built apart. */
const STAGED = String.raw`/pgsql_tmp\.pgmuster[^/]*/new/`;

/** A stopped cluster with all that a swap must carry, and the sweep of its directories and its repository. */
async function stage() {
  const spread = await spreadSite();
  const { site, cluster, location } = spread;
  const { sandbox } = site;
  const places = [cluster.pgdata, sandbox.path('main', 'wal'), location, sandbox.path('etc')];
  const leftovers = () =>
    places.flatMap((place) => readdirSync(place)).filter((name) => name.startsWith('pgsql_tmp.'));
  const restore = [...spread.restore, '--recovery-target-action=promote'];
  return { ...spread, restore, leftovers, remember: () => rewinder(site.repository, ...places) };
}

/** Before the first change, and after the last, there is nothing to undo. */
async function undoIfAny(site: Site) {
  const outcome = await site.run('restore', '--undo');
  if (outcome.code === 0) return;
  expectError(outcome, 'NO_WAY_BACK', 10);

  // A kill before the first record leaves the folder that was made for it, until the next restore.
  const work = join(site.cluster.pgdata, WORK_FOLDER);
  rmSync(replacementOf(join(work, 'state.json')), { force: true });
  if (existsSync(work)) rmdirSync(work);
}

/** What the server has once it is started, with nothing of that start in the repository. */
async function countAfterStart({ cluster }: Site) {
  await cluster.configure({ archive_mode: 'off' });
  const count = await (await recover(cluster)).value(COUNT);
  await cluster.stop('immediate');
  return count;
}

/** PostgreSQL refuses a directory without these, so no server starts on a mixture. */
function canStart({ cluster }: Site) {
  return ['global/pg_control', 'PG_VERSION'].every((name) =>
    existsSync(join(cluster.pgdata, name)),
  );
}

describe('a restore that keeps the old cluster', LONG, () => {
  it('is undone byte for byte, or run again', async () => {
    const { site, everything, restore, remember } = await stage();
    const [before, rewind] = [everything(), remember()];

    await sweep({ under: site.sandbox.root, except: STAGED, stride: 40 }, async (doomed, nth) => {
      rewind();
      await doomed(site, ...restore).ended;
      if (nth % 2 === 0) await site.json(...restore);
      if (nth % 6 === 0) return expect(await countAfterStart(site)).toBe('10');
      await undoIfAny(site);
      expect(everything()).toBe(before);
    });
  });

  it('leaves the old cluster, the new one, or none that starts', async () => {
    const { site, restore, remember } = await stage();
    const rewind = remember();
    const except = `${STAGED}|/repository/`;

    await sweep({ under: site.sandbox.root, except, stride: 30 }, async (doomed) => {
      rewind();
      await doomed(site, ...restore).ended;
      if (!canStart(site)) return;
      const isNew = existsSync(join(site.cluster.pgdata, 'backup_label'));
      expect(await countAfterStart(site)).toBe(isNew ? '10' : '20');
    });
  });

  it('is undone in a second go, and loses no commit of the restored cluster', async () => {
    const { site, cluster, everything, restore, remember } = await stage();
    const before = everything();
    await site.json(...restore);
    await (await recover(cluster)).sql(insertRows('t', 101, 103));
    await cluster.stop('immediate');
    const rewind = remember();

    let kept = '';
    await sweep({ under: site.sandbox.root, stride: 40 }, async (doomed, nth) => {
      rewind();
      await doomed(site, 'restore', '--undo').ended;
      await undoIfAny(site);
      expect(everything()).toBe(before);

      // The restored cluster's commits are in the repository now, which most rounds leave the same.
      const stored = readdirSync(site.repository, { recursive: true }).join();
      if (stored === kept) return;
      kept = stored;
      const mapping = `-T${site.sandbox.path('ts')}=${site.sandbox.path(`ts-${nth}`)}`;
      const copy = await site.restoreCopy('--recovery-target-timeline=2', mapping);
      expect(await copy.value(COUNT)).toBe('13');
      await copy.stop('immediate');
    });
  });

  it('gives the old cluster up after a backup, and never puts a part of it back', async () => {
    const { site, cluster, everything, restore, remember, leftovers } = await stage();
    const before = everything();
    await site.json(...restore);
    await recover(cluster);
    await site.json('backup', '-b', 'full');
    await cluster.stop();
    const rewind = remember();

    await sweep({ under: site.sandbox.root, except: '/repository/' }, async (doomed) => {
      rewind();
      await doomed(site, 'validate').ended;
      const outcome = await site.run('restore', '--undo');
      if (outcome.code === 0) return expect(everything()).toBe(before);

      expectError(outcome, 'NO_WAY_BACK', 10);
      await site.json('validate');
      expect(leftovers()).toEqual([]);
      expect(await countAfterStart(site)).toBe('10');
    });
  });
});
