import { expect, inject, it } from 'vitest';

import { inspect, openBrowser } from '../support/browser.js';
import { Shop, lacksPatroni } from '../support/patroni.js';
import { insertRows, rowsOf } from '../support/site.js';

it.skipIf(lacksPatroni() || !inject('parts').browser)(
  'pauses a restore of a Patroni cluster, undoes it, goes to other moments, and opens it',
  { timeout: 600_000 },
  async () => {
    const shop = await Shop.create(2);
    const [leader] = shop.nodes;
    const fleet = await shop.enlist();
    const { good, bad, request } = await shop.accident();
    const later = await leader.cluster.now();
    await leader.cluster.sql(insertRows('t', 5000, 5001));
    const latest = await rowsOf(leader.cluster, 't');
    const mostPrimaries = shop.watchPrimaries();

    const browser = await openBrowser(shop.sandbox, fleet.url);
    const page = await browser.newPage();
    page.setDefaultTimeout(180_000);
    const press = (name: string) => page.getByRole('button', { name, exact: true }).click();
    const follow = (name: string) => page.getByRole('link', { name, exact: true }).first().click();
    const see = (text: string | RegExp) => page.getByText(text).first().waitFor();
    const confirm = async (action: string) => {
      await press('Show the plan');
      await page.getByLabel('Type shop to confirm').fill('shop');
      await press(action);
      await page.waitForURL(/workflows/);
    };
    const restoreTo = async (time: string, rows: string) => {
      await page.getByLabel(/^Moment, in/).fill(time);
      await confirm('Overwrite and restore');
      await see('The restored server on db-pg1 is paused and read-only');
      expect(await rowsOf(leader.cluster, 't')).toBe(rows);
      expect([await shop.isPaused(), await shop.primaries()]).toEqual([true, []]);
    };

    await page.goto(`/clusters/shop/restore#token=${fleet.token}`);
    await page.getByLabel('On the agent').selectOption('*');
    await restoreTo(later, bad);
    await see('Patroni is paused. The replicas still have the old rows');
    await inspect(page, 'patroni-paused');
    await shop.nodes[1].cluster.stop();
    await expect(fleet.run('shop/starts', { agent: 'db-pg2' })).rejects.toThrow(
      'it has the rows from before a restore',
    );

    await follow('Undo…');
    await confirm('Put the old cluster back');
    await see('The server on db-pg1 is open for writes');
    await shop.expectWhole(leader, latest);
    await shop.settled();

    await page.goto('/clusters/shop/restore?as=place');
    await restoreTo(later, bad);
    await follow('Go to another moment…');
    await restoreTo(request.target.time, good);

    await follow('shop');
    await see('See the restore');
    await press('Open for writes…');
    await press('Open it');
    await see('The restored server on db-pg1 is open for writes');
    await shop.expectWhole(leader, good);

    const again = await fleet.command('open', 'shop', '--agent', 'db-pg1').ended;
    expect(again.stderr).toMatch(/the server is open already|no restore keeps Patroni paused/);
    await shop.expectWhole(leader, good);
    expect(await mostPrimaries()).toBe(1);
    expect(browser.faults).toEqual([]);
  },
);
