import { readFileSync, writeFileSync } from 'node:fs';

import { expect, inject, it } from 'vitest';
import { parse, stringify } from 'yaml';

import { Cluster } from '../../sandbox/cluster.js';
import { waitFor } from '../../sandbox/wait.js';
import { inspect, openBrowser } from '../support/browser.js';
import { agentFile, backUpByHand, startFleet } from '../support/fleet.js';
import { pgUpgrade, upgradeBins } from '../support/pg-upgrade.js';
import { Site, createTable, insertRows, testSandbox } from '../support/site.js';
import { streamed } from '../support/stream.js';

const { browser: hasBrowser, debianBin } = inject('parts');

it.skipIf(!hasBrowser || !debianBin)(
  'a fleet goes on after pg_upgrade in one step, and keeps last week under the same name',
  async () => {
    const { oldBin, newBin, oldMajor, newMajor } = upgradeBins();
    const sandbox = await testSandbox();
    const [fleet, old] = await Promise.all([
      startFleet(sandbox, 'PostgreSQL'),
      Site.pushing({ sandbox, pgBin: oldBin }),
    ]);
    const mirror = sandbox.path('mirror');
    const restores = await sandbox.directory('restores');
    const file = agentFile(old, 'shop');
    Object.assign(file.clusters.shop, {
      arclogPath: undefined,
      stream: true,
      mirrors: { far: mirror },
    });
    await old.sql(createTable('t', 100));
    const agent = await fleet.startAgent('db-1', { ...file, restoreRoots: [restores] });
    await Promise.all([fleet.run('shop/backups', { mode: 'full' }), backUpByHand(fleet)]);
    await old.sql(insertRows('t', 101, 110));
    const time = await old.cluster.now();
    await old.sql('TRUNCATE t');

    const cluster = () => fleet.get('/v1/clusters/shop');
    const reason = (code: string) =>
      waitFor(code, async () => (await cluster()).health.reasons.find((one) => one.code === code));
    const site = old.on(await pgUpgrade(old));
    await site.cluster.start();
    expect((await reason('SERVER_STOPPED')).hint).toContain('pgdata and pgBin');
    const early = await fleet.command('after-pg-upgrade', 'shop').ended;
    expect(early.stderr).toContain('[CLUSTER_NOT_READY]');

    const path = sandbox.path('db-1.yaml');
    const written = parse(readFileSync(path, 'utf8'));
    Object.assign(written.clusters.shop, { pgdata: site.cluster.pgdata, pgBin: newBin });
    writeFileSync(path, stringify(written));
    agent.process.kill('SIGHUP');
    expect((await reason('WRONG_CLUSTER')).hint).toMatch(/after-pg-upgrade|generations/);

    const browser = await openBrowser(sandbox, fleet.url);
    const page = await browser.newPage();
    const press = (name: string) => page.getByRole('button', { name, exact: true }).click();
    const see = (text: string | RegExp) => page.getByText(text).first().waitFor();
    await page.goto(`/clusters/shop#token=${fleet.token}`);
    await press('Go on after pg_upgrade…');
    await inspect(page, 'after-pg-upgrade');
    await press('Go on, and back it up');
    await page.waitForURL(/workflows/);
    const begun = await fleet.finished({ id: page.url().split('/').at(-1)! });
    expect(begun, JSON.stringify(begun.error)).toMatchObject({ state: 'succeeded' });

    await streamed(site);
    await fleet.run('shop/mirrors');
    await waitFor('health', async () => (await cluster()).health.status === 'ok');
    expect(await cluster()).toMatchObject({
      generation: 2,
      generations: [
        { majorVersion: oldMajor, current: false },
        { majorVersion: newMajor, current: true },
      ],
    });
    expect((await site.json('show', '-B', mirror)).map((one) => one.generation)).toEqual([2, 1]);
    expect(await fleet.command('status', 'shop').succeeded()).toContain('in generation 1');

    await page.goto('/clusters/shop');
    await see(`PostgreSQL ${oldMajor}, generation 1, can be restored as a copy`);
    await page.locator('svg text.lane', { hasText: 'generation 2' }).waitFor();
    await inspect(page, 'generations');
    await page.getByLabel('Generation').selectOption('1');
    await page.getByRole('table', { name: 'Events' }).getByRole('button').first().click();
    await page.getByLabel('New schema').fill('by_event');
    await press('Rescue this table');
    await page.waitForURL(/workflows/);
    await fleet.finished({ id: page.url().split('/').at(-1)! });
    expect(await site.cluster.value('SELECT count(*) FROM by_event.t')).toBe('110');

    await page.goto('/clusters/shop/restore');
    await page.locator('rect.window').last().click();
    await waitFor(
      'the generation',
      async () => (await page.getByLabel('Generation').inputValue()) === '1',
    );
    await inspect(page, 'restore-generation');

    await fleet.run('shop/drills', { target: { time } });
    await fleet.run('shop/drills');
    expect((await fleet.run('shop/validations')).result.valid).toHaveLength(2);
    const rescue = { database: 'postgres', tables: ['t'], into: 'back', target: { time } };
    await fleet.run('shop/rescues', rescue);
    expect(await site.cluster.value('SELECT count(*) FROM back.t')).toBe('110');
    const request = { pgdata: `${restores}/before`, target: { time }, start: true };
    const { plan } = (await fleet.run('shop/restores', request)).result;
    const copy = new Cluster(oldBin, request.pgdata, plan.port, '', '');
    expect(await copy.value('SELECT count(*) FROM t')).toBe('110');

    const { items } = await fleet.get('/v1/clusters/shop/backups');
    const pin = `/v1/clusters/shop/backups/${items[1].id}/pin`;
    const expire = async () =>
      (await fleet.run('shop/retentions', { keepDataGenerations: 1 })).result.deleted;
    await fleet.finished(await fleet.send('PUT', pin, {}));
    expect(await expire()).toEqual([]);
    await fleet.finished(await fleet.send('DELETE', pin));
    expect(await expire()).toEqual([items[1].id]);
    await waitFor('the old windows to go', async () => {
      return (await cluster()).generations[0].timelines.length === 0;
    });
  },
  300_000,
);
