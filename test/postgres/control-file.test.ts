import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { expect, inject, it } from 'vitest';

import { readControlFile } from '#postgres/cluster/control-file';
import { parseLsn } from '#postgres/wal/lsn';

import { Child } from '../../sandbox/child.js';
import { flipByte } from '../support/faults.js';
import { Site } from '../support/site.js';

it('reads pg_control during checkpoints, and again while it is torn', async () => {
  const { cluster } = await Site.create();
  const seen = new Set<bigint>();
  const checkpoints = cluster
    .sql(Array.from({ length: 200 }, () => 'CHECKPOINT'))
    .then(() => 'done');
  while ((await Promise.race([checkpoints, readControlFile(cluster.pgdata)])) !== 'done') {
    seen.add((await readControlFile(cluster.pgdata)).checkpoint);
  }
  const { checkpoint } = await readControlFile(cluster.pgdata);
  expect(checkpoint).toBe(
    parseLsn(await cluster.value('SELECT checkpoint_lsn FROM pg_control_checkpoint()')),
  );
  expect([...seen].every((lsn) => lsn <= checkpoint)).toBe(true);

  await cluster.stop();
  const path = join(cluster.pgdata, 'global', 'pg_control');
  const [whole, expected] = [readFileSync(path), await readControlFile(cluster.pgdata)];
  flipByte(path, 33);
  await expect(readControlFile(cluster.pgdata)).rejects.toMatchObject({ code: 'CORRUPT_DATA' });

  // The timer falls due before the reader's second try does.
  const reading = readControlFile(cluster.pgdata);
  setTimeout(() => writeFileSync(path, whole), 5);
  expect(await reading).toEqual(expected);
});

it.skipIf(!inject('parts').debianBin)(
  "prints every line of Debian's pg_controldata, and when the cluster was made",
  async () => {
    const before = Math.floor(Date.now() / 1000) * 1000;
    const site = await Site.create({
      pgBin: inject('parts').debianBin,
      settings: { track_commit_timestamp: 'on' },
    });
    await site.backUp('full');
    const standby = await site.standby();
    await standby.stop();
    const env = { TZ: 'Asia/Kolkata' };

    for (const { pgdata } of [site.cluster, standby]) {
      const theirs = await new Child(join(site.cluster.pgBin, 'pg_controldata'), [pgdata], {
        env,
      }).succeeded();
      const ours = await Child.pgmuster(['controldata', pgdata], env).succeeded();
      expect(ours.replace(/^Database cluster created:.*\n/m, '')).toBe(theirs);
    }

    const created = Date.parse((await site.json('controldata'))['Database cluster created']);
    expect([created >= before, created <= Date.now()]).toEqual([true, true]);

    flipByte(join(standby.pgdata, 'global', 'pg_control'), 100);
    await site.refuses(['controldata', '-D', standby.pgdata], 'CORRUPT_DATA', 22);
  },
);
