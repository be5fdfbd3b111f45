import type { Page } from 'playwright-core';
import { afterAll, afterEach, beforeAll, describe, expect, inject, it } from 'vitest';

import type { ClusterDto } from '#api/clusters/cluster.dto';

import type { Cluster } from '../../sandbox/cluster.js';
import type { Fleet } from '../../sandbox/fleet.js';
import { Sandbox } from '../../sandbox/sandbox.js';
import { waitFor } from '../../sandbox/wait.js';
import { inspect, openBrowser } from '../support/browser.js';
import { agentFile, backUpByHand, lacks, listWorkflows, startFleet } from '../support/fleet.js';
import { Site, createTable, insertRows, rowsOf } from '../support/site.js';

// The tests are chapters of one story, about a primary and a standby that each have an agent.
describe.skipIf(!inject('parts').browser)('a restore on the pages', () => {
  let sandbox: Sandbox;
  let fleet: Fleet;
  let site: Site;
  let standby: Cluster;
  let browser: Awaited<ReturnType<typeof openBrowser>>;
  let page: Page;
  const moments: Record<string, { time: string; rows: string }> = {};
  let firstRestore: string;
  let afterDrop: string;

  const button = (name: string | RegExp) => page.getByRole('button', { name, exact: true });
  const link = (name: string) => page.getByRole('link', { name, exact: true }).first();
  const see = (text: string | RegExp) =>
    page.getByText(text).filter({ visible: true }).first().waitFor();
  const moment = () => page.getByLabel(/^Moment, in/);
  const rows = () => rowsOf(site.cluster, 't');
  const isPaused = () => site.cluster.value('SELECT pg_is_in_recovery()');
  const note = async (name: string) => {
    const time = await site.cluster.value(
      `SELECT (clock_timestamp() AT TIME ZONE 'Asia/Kolkata')::text`,
    );
    moments[name] = { time, rows: await rows() };
  };
  const overwrite = async () => {
    await button('Show the plan').click();
    await page.getByLabel('Type shop to confirm').fill('shop');
    await button('Overwrite and restore').click();
    await page.waitForURL(/workflows/);
  };
  /** Presses Tab until the control with this name has the focus. */
  const tabTo = async (name: string) => {
    const focused = `(document.activeElement.labels?.[0] ?? document.activeElement).textContent.trim()`;
    for (let i = 0; (await page.evaluate(focused)) !== name; i++) {
      expect(i, `presses of Tab to reach ${name}`).toBeLessThan(80);
      await page.keyboard.press('Tab');
    }
  };
  const enter = async (name: string) => {
    await page.getByText(name, { exact: true }).first().waitFor();
    await tabTo(name);
    await page.keyboard.press('Enter');
  };

  beforeAll(async () => {
    sandbox = await Sandbox.create(inject('root'));
    fleet = await startFleet(sandbox, lacks('Redis') ? 'PostgreSQL' : 'Redis');
    site = await Site.pushing({ sandbox });
    await site.sql(createTable('t', 100));
    await site.backUp('full');
    standby = await site.standby();
    await fleet.startAgent('db-1', agentFile(site, 'shop', { arclogPath: undefined }));
    await fleet.startAgent('db-2', agentFile(site.on(standby), 'shop', { arclogPath: undefined }));
    await backUpByHand(fleet);
    browser = await openBrowser(sandbox, fleet.url);
    page = await browser.newPage();
    await page.goto(`/#token=${fleet.token}`);
    await see('shop');
  });
  afterEach(() => expect(browser.faults).toEqual([]));
  afterAll(() => sandbox[Symbol.asyncDispose]());

  it('restores a copy to the time that the right end of the bar shows, and opens it', async () => {
    await site.sql(insertRows('t', 101, 200));
    await note('early');
    await site.cluster.waitUntil(
      `clock_timestamp() > '${moments.early.time}+05:30'::timestamptz + '2 s'`,
    );
    const closed = await site.cluster.value('SELECT pg_walfile_name(pg_switch_wal())');
    await site.cluster.waitUntil(`(SELECT last_archived_wal FROM pg_stat_archiver) = '${closed}'`);
    await fleet.run('shop/validations');

    await page.goto('/clusters/shop/restore');
    const bar = page.locator('.pickable');
    const { width } = (await bar.boundingBox())!;
    await bar.click({ position: { x: width - 1, y: 8 } });
    const shown = await page.locator('.pointer text').textContent();
    expect(await moment().inputValue()).toBe(`${shown}+05:30`);

    await page.getByLabel('On the agent').selectOption('db-2');
    await button('Show the plan').click();
    await see(/Nothing was committed after time/);
    await button('Restore the copy').click();
    const verdict = page.getByText(/^The copy in .* on db-2 is paused and read-only/);
    const port = Number(/port (\d+)/.exec((await verdict.textContent())!)![1]);
    await see(new RegExp(`psql -h \\S+ -p ${port} `));
    const copy = Object.assign(Object.create(site.cluster), { port });
    expect(await rowsOf(copy, 't')).toBe(moments.early.rows);

    await button('Open for writes…').click();
    await button('Open it').click();
    await see(/^The copy in .* is open for writes/);
    await copy.sql(insertRows('t', 901, 902));
    expect(await rows()).toBe(moments.early.rows);
  });

  it('keeps a typed moment when the zone changes, and shows the accident on the picture', async () => {
    await site.sql(insertRows('t', 201, 300));
    await note('late');
    await site.sql('DROP TABLE t');
    afterDrop = await site.cluster.now();
    await fleet.run('shop/backups', { mode: 'archive' });

    await page.goto('/clusters/shop/restore');
    await moment().fill('2027-03-04 15:30:00.5');
    await page.getByLabel('Time zone').selectOption('utc');
    expect(await moment().inputValue()).toBe('2027-03-04 10:00:00.5+00:00');
    await page.getByLabel('Time zone').selectOption('local');

    await page.locator('.event-mark').first().click();
    await see('Dropped public.t');
    expect(await page.getByLabel('Transaction', { exact: true }).inputValue()).toMatch(/^\d+$/);
  });

  it("words a refusal as the page does, and in the reader's zone", async () => {
    await page.goto('/clusters/shop/restore?agent=db-1');
    await moment().fill('2001-01-01 00:00');
    await button('Show the plan').click();
    const refusal = await page.getByRole('alert').innerText();
    expect(refusal).toContain('ends before time 2001-01-01 00:00:00');
    expect(refusal).toMatch(/Earliest time: \d{4}-\d\d-\d\d \d\d:\d\d:\d\d /);
    expect(refusal).not.toMatch(/\dZ|\+00|\/v1|--\w|`/);

    await moment().fill('');
    await page.getByText('More options').click();
    await page.getByLabel('Tablespaces to put elsewhere').fill('here=there');
    await button('Show the plan').click();
    await see(/must be an absolute path/);
    expect(await page.getByRole('alert').innerText()).not.toMatch(/tablespaceMapping|\/docs/);
    await inspect(page, 'restore-options');
  });

  it('pauses a restore in place by default, with the keyboard alone', async () => {
    await standby.stop();
    await page.goto('/clusters/shop');
    await enter('Restore…');
    await moment().waitFor();
    await tabTo('Moment, in Asia/Calcutta');
    await page.keyboard.type(moments.early.time);
    await tabTo('On the agent');
    await page.keyboard.type('db-1');
    await tabTo('As');
    await page.keyboard.press('ArrowDown');
    await enter('Show the plan');
    await see('Last commit kept');
    await tabTo('Type shop to confirm');
    await page.keyboard.type('shop\n');

    await see(`The restored server on db-1 is paused and read-only, on port ${site.cluster.port}.`);
    firstRestore = page.url();
    expect([await rows(), await isPaused()]).toEqual([moments.early.rows, 'true']);
    await inspect(page, 'paused');
  });

  it("shows the pause on the cluster's page, whose reason leads to the control", async () => {
    await link('shop').click();
    await see(/The cluster that was replaced at .* is kept/);
    await page.locator('.remedies').getByRole('link', { name: 'Open for writes…' }).click();
    await button('Open for writes…').and(page.locator(':focus')).waitFor();
    await inspect(page, 'cluster-paused');
  });

  it('goes to another moment, after which the first restore offers no undo', async () => {
    await page
      .getByRole('region', { name: 'The server on db-1' })
      .getByRole('link', { name: 'Go to another moment…' })
      .click();
    await moment().fill(moments.late.time);
    await overwrite();
    await see(/is paused and read-only/);
    expect(await rows()).toBe(moments.late.rows);

    await page.goto(firstRestore);
    await see('This restore is no longer in place');
    expect(await page.getByText(/^(Undo…|Open for writes…)$/).count()).toBe(0);
  });

  it('starts the paused server again after its host has stopped it', async () => {
    await site.cluster.stop('immediate');
    await page.goto('/clusters/shop');
    await page
      .getByRole('region', { name: 'The server on db-1' })
      .getByRole('button', { name: 'Start the server' })
      .dblclick();
    await see(/is paused and read-only/);
    expect(await rows()).toBe(moments.late.rows);
    expect(await listWorkflows(fleet, 'kind=start')).toHaveLength(1);
  });

  it('opens it for writes, and soon draws the new timeline as the living one', async () => {
    await enter('Open for writes…');
    await inspect(page, 'open');
    await enter('Open it');
    await see('The restored server on db-1 is open for writes');
    await site.sql(insertRows('t', 301, 302));
    await link('shop').click();
    await see('Living history, now timeline 2');
  });

  it('leads on to the standby, which then follows the restored server', async () => {
    await link('Rebuild it as a standby…').click();
    await overwrite();
    await see(/on db-2 follows its primary/);
    await site.sql(insertRows('t', 303, 304));
    const expected = await rows();
    await waitFor('the standby to follow', async () => (await rowsOf(standby, 't')) === expected);
  });

  it('asks which branch is meant for a moment that the restore has abandoned', async () => {
    await page.goto('/clusters/shop/restore?agent=db-1&as=place');
    await moment().fill(afterDrop);
    await button('Show the plan').click();
    await button('With those commits, on timeline 1').click();
    await button('Show the plan').click();
    await see(/, on timeline 1$/);
    expect(await page.getByLabel('Timeline').inputValue()).toBe('1');
  });

  it('undoes the restore, back to the cluster from before the first one', async () => {
    await page.goto('/clusters/shop');
    await page
      .getByRole('region', { name: 'The server on db-1' })
      .getByRole('link', { name: 'Undo…' })
      .click();
    await button('Show the plan').click();
    await page.getByLabel('Type shop to confirm').fill('shop');
    await button('Put the old cluster back').click();
    await see('The server on db-1 is open for writes');
    expect(await site.cluster.value(`SELECT to_regclass('t') IS NULL`)).toBe('true');

    // The standby has the rows of the timeline that was undone.
    await link('Rebuild it as a standby…').waitFor();
    const { health } = await fleet.get<ClusterDto>('/v1/clusters/shop');
    expect(health.reasons).toContainEqual(expect.objectContaining({ code: 'STANDBY_ASTRAY' }));
    await link('Rebuild it as a standby…').click();
    await overwrite();
    await see(/on db-2 follows its primary/);
    await standby.waitUntil(`to_regclass('t') IS NULL`);
    await standby.stop();
  });

  it('pauses at the latest moment too, and gives the old cluster up', async () => {
    await site.sql(createTable('t', 7));
    const latest = await rows();
    await page.goto('/clusters/shop/restore?agent=db-1&as=place');
    await overwrite();
    await see(/is paused and read-only/);
    expect([await rows(), await isPaused()]).toEqual([latest, 'true']);

    await button('Open for writes…').click();
    await button('Open it').click();
    await button('Give up the old cluster…').click();
    await page.getByLabel('Type shop to confirm').fill('shop');
    await button('Remove it').click();
    await see('Removal of the kept cluster of shop');
    await waitFor('the kept cluster to go', async () => {
      const { agents } = await fleet.get<ClusterDto>('/v1/clusters/shop');
      return agents[0].directories![0].kept === null;
    });
    expect(await rows()).toBe(latest);
  });
});
