import { existsSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import type { Page } from 'playwright-core';
import { afterAll, afterEach, beforeAll, describe, expect, inject, it } from 'vitest';

import type { CopyDto } from '#api/copies/copy.dto';

import { Cluster } from '../../sandbox/cluster.js';
import type { Fleet } from '../../sandbox/fleet.js';
import { reservePort } from '../../sandbox/ports.js';
import { Sandbox } from '../../sandbox/sandbox.js';
import { waitFor } from '../../sandbox/wait.js';
import { inspect, openBrowser } from '../support/browser.js';
import { agentFile, backUpByHand, lacks, startFleet } from '../support/fleet.js';
import { Site, createTable, rowsOf } from '../support/site.js';

const { browser: hasBrowser, debianBin } = inject('parts');

// The tests are chapters of one story.
describe.skipIf(!hasBrowser || !debianBin)('copies, events and rescues on the pages', () => {
  let sandbox: Sandbox;
  let fleet: Fleet;
  let site: Site;
  let browser: Awaited<ReturnType<typeof openBrowser>>;
  let page: Page;
  let root: string;
  let stagingPort: number;

  const button = (name: string) => page.getByRole('button', { name, exact: true });
  const press = (name: string) => button(name).click();
  const see = (text: string | RegExp) => page.getByText(text).first().waitFor();
  const ended = (state = 'succeeded') => page.getByRole('status').getByText(state).waitFor();
  const serverOn = (port: number) => new Cluster('', '', port, '', '');
  const copies = async () => (await fleet.get<{ items: CopyDto[] }>('/v1/copies')).items;

  async function tabTo(name: string) {
    await button(name).waitFor();
    while (!(await button(name).evaluate((element) => element === document.activeElement))) {
      await page.keyboard.press('Tab');
    }
  }

  beforeAll(async () => {
    sandbox = await Sandbox.create(inject('root'));
    [fleet, site] = await Promise.all([
      startFleet(sandbox, lacks('Redis') ? 'PostgreSQL' : 'Redis'),
      Site.create({ sandbox }),
    ]);
    await site.sql(createTable('people', 900), createTable('a', 10), createTable('b', 20));
    root = await sandbox.directory('restores');
    stagingPort = await reservePort();
    const staging = {
      directory: join(root, 'staging'),
      port: stagingPort,
      script: `psql -f ${sandbox.path('mask.sql')}`,
    };
    const clash = { directory: sandbox.path('clash'), port: site.cluster.port };
    await fleet.startAgent('db-1', agentFile(site, 'shop', { copies: { staging, clash } }));
    await Promise.all([fleet.run('shop/backups', { mode: 'full' }), backUpByHand(fleet)]);

    browser = await openBrowser(sandbox, fleet.url);
    page = await browser.newPage();
    await page.goto(`/#token=${fleet.token}`);
    await page.getByRole('link', { name: 'shop' }).first().waitFor();
  });
  afterEach(() => expect(browser.faults).toEqual([]));
  afterAll(() => sandbox[Symbol.asyncDispose]());

  it('lets an operator refresh a named copy by keyboard, and shows a refresh that failed', async () => {
    const admins = page;
    const body = { name: 'operator', role: 'operator' };
    const { token } = await fleet.send<{ token }>('POST', '/v1/tokens', body);
    page = await browser.newPage();
    await page.goto(`/clusters/shop#token=${token}`);

    writeFileSync(sandbox.path('mask.sql'), `UPDATE peple SET note = 'masked'`);
    await tabTo('Refresh the copy staging…');
    await page.keyboard.press('Enter');
    await see('The cluster itself is not touched.');
    await inspect(page, 'refresh-dialog');
    await tabTo('Refresh the copy');
    await page.keyboard.press('Enter');
    await ended('failed');

    await page.goto('/clusters/shop');
    await see(/The last refresh of the copy "staging" failed: the copy's script exited with 3/);
    await inspect(page, 'refresh-failed');
    await page.getByRole('link', { name: 'The last refresh failed' }).click();
    writeFileSync(sandbox.path('mask.sql'), `UPDATE people SET note = 'masked'`);
    await press('Retry');
    await ended();
    await inspect(page, 'refreshed');
    expect(await serverOn(stagingPort).value('SELECT max(note) = min(note) FROM people')).toBe(
      'true',
    );

    await page.goto('/clusters/shop');
    await page.getByRole('row', { name: /^staging .*online.* ran/ }).waitFor();
    expect(await page.getByText(/last refresh/).count()).toBe(0);
    await page.close();
    page = admins;
  });

  it("gives no named copy the cluster's port", async () => {
    const workflow = await fleet.post('shop/copy-refreshes', { copy: 'clash' });
    expect((await fleet.finished(workflow)).error?.message).toBe(
      `port ${site.cluster.port} is that of the cluster "shop"`,
    );
    expect(existsSync(sandbox.path('clash'))).toBe(false);
  });

  it('proposes a directory for a copy, and refuses one that others need', async () => {
    await page.goto('/clusters/shop/restore');
    await see(`A directory of its own inside ${root}.`);
    const field = page.getByLabel('Directory', { exact: true });
    const proposed = await field.inputValue();
    expect(proposed.replace(root, '')).toMatch(/^\/shop-\d{8}-\d{6}$/);

    await field.fill(root);
    await press('Show the plan');
    await see(/it is one of the agent's restore roots/);
    await inspect(page, 'copy-directory');

    await field.fill(proposed);
    await press('Show the plan');
    await press('Restore the copy');
    await ended();
    const [made] = await waitFor('the copy', async () => (await copies()).length > 0 && copies());
    expect(made.pgdata).toBe(proposed);
    expect(await rowsOf(serverOn(made.port), 'people')).toBe(await rowsOf(site.cluster, 'people'));

    for (const pgdata of [join(root, 'staging'), join(root, 'staging', 'x'), join(proposed, 'x')]) {
      const { error } = await fleet.finished(await fleet.post('shop/restores', { pgdata }));
      expect(error?.message).toMatch(/^a copy cannot go into/);
    }
    await fleet.finished(await fleet.send('DELETE', `/v1/copies/${made.id}`));
    expect(readdirSync(root)).toEqual(['staging']);
  });

  it('removes a copy that was made in what is now a root, and leaves the roots', async () => {
    const [outer, inner] = [join(root, 'outer'), join(root, 'outer', 'inner')];
    const start = (restoreRoots: string[]) =>
      fleet.startAgent('db-2', {
        restoreRoots,
        clusters: { shop: { backupPath: site.repository, pgBin: site.cluster.pgBin } },
      });
    const first = await start([root]);
    const { id } = await fleet.run('shop/restores', { agent: 'db-2', pgdata: outer });
    await first.kill('SIGTERM');
    await sandbox.directory('restores', 'outer', 'inner');
    await start([outer, inner]);

    await page.goto('/clusters/shop');
    page.once('dialog', (dialog) => void dialog.accept());
    await page.getByRole('table', { name: 'Copies', exact: true }).getByText('Remove…').click();
    await ended();
    expect(readdirSync(outer)).toEqual(['inner']);
    await waitFor('the list', async () => !(await copies()).some((copy) => copy.id === id));
  });

  it('tells close events apart, and rescues the tables of one transaction, together or in turn', async () => {
    const rows = [await rowsOf(site.cluster, 'a'), await rowsOf(site.cluster, 'b')];
    const xid = await site.cluster.value([
      'BEGIN',
      'TRUNCATE a, b',
      'COMMIT',
      'SELECT txid_current() - 1',
    ]);
    const choose = async (table: string) => {
      await page.goto('/clusters/shop');
      await page.locator('.event-mark', { hasText: '2 events' }).click();
      const list = page.getByRole('table', { name: 'Close events' });
      await list.waitFor();
      if (table === 'a') await inspect(page, 'close-events');
      await list
        .getByRole('row', { name: `Truncated public.${table}` })
        .getByRole('button')
        .click();
    };

    await choose('a');
    await press('Rescue this table');
    await see(`rescued_${xid}.a`);

    // Somebody has made the schema that the page proposes next.
    await site.sql(`CREATE SCHEMA rescued_${xid}_2`);
    await choose('b');
    await page.getByLabel('public.a').check();
    await inspect(page, 'rescue-two');
    await press('Rescue these tables');
    await see(`The schema "rescued_${xid}_2" exists already.`);
    expect(await button('Retry').count()).toBe(0);

    await press('Rescue into another schema…');
    await page.getByLabel('New schema').fill('pair');
    await inspect(page, 'rescue-again');
    await press('Rescue these tables');
    await see('pair.b');
    expect([await rowsOf(site.cluster, 'pair.a'), await rowsOf(site.cluster, 'pair.b')]).toEqual(
      rows,
    );
  });

  it('finds an update of 400 rows under a lower threshold, and rescues a table by time', async () => {
    const rows = await rowsOf(site.cluster, 'people');
    const before = await site.cluster.now();
    await site.sql(`UPDATE people SET note = 'oops' WHERE id <= 400`);

    await page.goto('/clusters/shop');
    await see('Truncated public.a');
    expect(await page.getByText('Updated 400 rows').count()).toBe(0);
    await page.getByLabel('Deletes and updates of').selectOption('100 rows or more');
    await page
      .getByRole('table', { name: 'Events' })
      .getByText('Updated 400 rows of public.people')
      .waitFor();
    await inspect(page, 'threshold');

    await tabTo('Rescue tables…');
    await page.keyboard.press('Enter');
    await page.keyboard.type('postgres');
    await page.keyboard.press('Tab');
    await page.keyboard.type('people');
    await page.keyboard.press('Tab');
    await page.keyboard.type(before);
    await see(/^That is .*\+05:30\.$/);
    await inspect(page, 'rescue-by-time');
    const schema = await page.getByLabel('New schema').inputValue();
    await page.keyboard.press('Enter');
    await see(`${schema}.people`);
    expect(await rowsOf(site.cluster, `${schema}.people`)).toBe(rows);
  });
});
