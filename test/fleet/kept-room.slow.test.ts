import { execFileSync } from 'node:child_process';

import { expect, inject, it } from 'vitest';

import type { ClusterEntry } from '#agent/agent-file';
import { KeptWatch } from '#agent/kept-watch';
import type { ClusterDto } from '#api/clusters/cluster.dto';
import { HOUR, MIB, MINUTE } from '#common/units';
import { readKeptState } from '#engine/restore/observe/kept-state';

import { smallDisk } from '../../sandbox/faults.js';
import { Fleet, clusterEntry } from '../../sandbox/fleet.js';
import { waitFor } from '../../sandbox/wait.js';
import { Site, createTable, recover, testSandbox } from '../support/site.js';

it.skipIf(!inject('parts').mount)(
  'an agent warns in health, and then gives up its own kept cluster on a full volume',
  async () => {
    const sandbox = await testSandbox();
    const disk = await smallDisk(sandbox, 'main', 200);
    if (sandbox.owner) execFileSync('chown', [String(sandbox.owner.uid), disk.path]);
    const site = await Site.pushing({ sandbox });
    const stranger = await Site.create({ sandbox, name: 'stranger', initdb: [] });
    const { cluster } = site;
    await site.sql(createTable('t', 10));
    await site.backUp('full');
    await cluster.stop();
    await site.start(['restore']).succeeded();
    await disk.fill(16 * MIB);

    const watchOf = ({ repository }: Site) =>
      new KeptWatch(
        { settings: { backupPath: repository } } as ClusterEntry,
        cluster.pgdata,
        () => {},
      );
    const staysUntil = async (watch: KeptWatch, ...times: number[]) => {
      for (const time of times) await watch.look(time);
      return (await readKeptState(cluster.pgdata)) !== undefined;
    };
    const watch = watchOf(site);
    expect(await staysUntil(watch, 0, HOUR), 'before its successor has opened').toBe(true);

    await recover(cluster);
    expect(await staysUntil(watchOf(stranger), 0, HOUR), "another cluster's").toBe(true);

    const fleet = await Fleet.start(sandbox);
    await fleet.startAgent('db-1', { clusters: { shop: clusterEntry(cluster, site.repository) } });
    const reason = async () =>
      (await fleet.get<ClusterDto>('/v1/clusters/shop')).health.reasons.find(
        ({ code }) => code === 'WAY_BACK_AT_RISK',
      );
    expect((await waitFor('the warning', reason)).message).toContain(cluster.pgdata);

    expect(await staysUntil(watch, 2 * HOUR, 2 * HOUR + 9 * MINUTE), 'during the notice').toBe(
      true,
    );
    expect(await staysUntil(watch, 2 * HOUR + 10 * MINUTE)).toBe(false);
    await waitFor('the warning to end', async () => !(await reason()));
    expect(await cluster.value('SELECT count(*) FROM t')).toBe('10');
  },
);
