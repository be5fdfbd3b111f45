import { execSync } from 'node:child_process';
import { readFileSync } from 'node:fs';

import type { Page } from 'playwright-core';
import { afterAll, afterEach, beforeAll, describe, expect, inject, it } from 'vitest';

import type { Fleet } from '../../sandbox/fleet.js';
import { Sandbox } from '../../sandbox/sandbox.js';
import { ACCIDENT, AUDITED_SHOP, MARKER, WRONG_NOTES } from '../support/audited-shop.js';
import { inspect, openBrowser } from '../support/browser.js';
import { agentFile, backUpByHand, lacks, startFleet } from '../support/fleet.js';
import { Site, createTable, rowsOf } from '../support/site.js';

const { browser: hasBrowser, debianBin } = inject('parts');

// The tests are chapters of one story.
describe.skipIf(!hasBrowser || !debianBin)('a revert on the pages', () => {
  let sandbox: Sandbox;
  let fleet: Fleet;
  let site: Site;
  let browser: Awaited<ReturnType<typeof openBrowser>>;
  let page: Page;
  let xid: string;
  let visits: string;

  const button = (name: string) => page.getByRole('button', { name, exact: true });
  const press = (name: string) => button(name).click();
  const follow = (name: string) => page.getByRole('link', { name, exact: true }).click();
  const see = (text: string | RegExp) => page.getByText(text).first().waitFor();
  const seeRow = (name: string) => page.getByRole('row', { name, exact: true }).waitFor();
  const value = (query: string) => site.cluster.value(query);

  async function confirm() {
    await button('Revert').waitFor();
    expect(await button('Revert').isDisabled()).toBe(true);
    await page.getByLabel('Type shop to confirm').fill('shop');
    await press('Revert');
  }

  beforeAll(async () => {
    sandbox = await Sandbox.create(inject('root'));
    [fleet, site] = await Promise.all([
      startFleet(sandbox, lacks('Redis') ? 'PostgreSQL' : 'Redis'),
      // These programs have pg_dump.
      Site.create({ sandbox, pgBin: debianBin }),
    ]);
    await site.sql(
      ...AUDITED_SHOP,
      createTable('visits', 2000),
      'CREATE SCHEMA "Sales"',
      createTable('"Sales".leads', 10),
    );
    await fleet.startAgent('db-1', agentFile(site, 'shop'));
    await Promise.all([fleet.run('shop/backups', { mode: 'full' }), backUpByHand(fleet)]);
    xid = await value(ACCIDENT);

    browser = await openBrowser(sandbox, fleet.url);
    page = await browser.newPage();
    await page.goto(`/clusters/shop#token=${fleet.token}`);
  });
  afterEach(async () => {
    expect(browser.faults).toEqual([]);
    expect(await page.content()).not.toContain(MARKER);
  });
  afterAll(() => sandbox[Symbol.asyncDispose]());

  it('leads from the event to a preview, in which a table can be left out', async () => {
    await page
      .getByRole('row', { name: 'Updated 1,200 rows of public.orders' })
      .getByRole('button')
      .click();
    await page.getByRole('dialog').getByText('Inserted 1,200 rows into public.audit_log').waitFor();
    await inspect(page, 'revert-event');
    await follow('Revert…');
    expect(await page.getByLabel('Transactions', { exact: true }).inputValue()).toBe(xid);

    await press('Show the preview');
    await seeRow('public.orders 0 1,200 0 0 0');
    await seeRow('public.audit_log 0 0 1,200 0 0');
    await see('This writes 2,400 rows');

    await page.getByLabel('Leave out public.audit_log').check();
    await see('These counts are of other choices.');
    expect(await button('Revert').count()).toBe(0);
    await press('Preview again');
    await see('This writes 1,200 rows');
    await page.reload();
    await see('This writes 1,200 rows');
    await inspect(page, 'revert-preview');
    expect(await value(WRONG_NOTES)).toBe('1200');
  });

  it('is refused for a row that has changed since the preview, and skips it at the second attempt', async () => {
    await site.sql(`UPDATE orders SET note = '${MARKER} later' WHERE id = 7`);
    await confirm();
    await see('You can skip the rows in conflict');
    await see('public.orders: 1 row changed again since');
    await inspect(page, 'revert-refused');
    expect(await button('Retry').count()).toBe(0);
    expect(await value(WRONG_NOTES)).toBe('1200');
    const file = await page.getByText('Each as it was before').locator('code').textContent();
    expect(readFileSync(file!, 'utf8')).toContain(`${MARKER} later`);

    await follow('Choose again…');
    await see('With 1 row in conflict, the revert would write nothing.');
    await inspect(page, 'revert-conflict');
    await page.getByLabel('If a row is in conflict').selectOption('skip');
    await see(/This writes 1,199 rows.*It skips 1 row\./);
    await confirm();
    await see(`Transaction ${xid} is taken back, but for 1 row in conflict.`);
    await inspect(page, 'reverted');
    expect(await value(WRONG_NOTES)).toBe('1');
    expect(await value('SELECT note FROM orders WHERE id = 7')).toBe(`${MARKER} later`);
    expect(await value('SELECT count(*) FROM audit_log')).toBe('1201');
  });

  it('reverts the revert, by a retry once a lock is out of the way', async () => {
    const said = await page.getByText('The revert itself is transaction').textContent();
    const [, own] = /itself is transaction (\d+)/.exec(said!)!;
    expect(await value('SELECT xmin FROM orders WHERE id = 1')).toBe(own);
    await follow('Revert this revert…');
    await press('Show the preview');
    await see(`a revert of transaction ${own} would have written`);
    await seeRow('public.orders 0 1,199 0 0 0');

    await using holder = await site.cluster.connect();
    await holder.query('BEGIN; SELECT FROM orders WHERE id = 1 FOR UPDATE');
    await page.getByLabel('Wait for a locked row').fill('1s');
    await confirm();
    await see('Another transaction holds a lock in public.orders');
    await holder.query('ROLLBACK');

    await press('Retry');
    await see(`It takes back transaction ${own}`);
    await inspect(page, 'revert-retry');
    await confirm();
    await see(`Transaction ${own} is taken back.`);
    expect(await value(WRONG_NOTES)).toBe('1200');
  });

  it('offers to leave out a table that cannot be taken back', async () => {
    await site.sql(createTable('kept', 3), createTable('retyped', 3));
    const lost = await value(
      'WITH a AS (DELETE FROM kept), b AS (DELETE FROM retyped) SELECT txid_current()',
    );
    await site.sql('ALTER TABLE retyped ALTER note TYPE int USING note::int');

    await page.goto('/clusters/shop');
    await follow('Revert changes…');
    await page.getByLabel('Database').fill('postgres');
    await page.getByLabel('Transactions', { exact: true }).fill(lost);
    await press('Show the preview');
    await see(/public\.retyped cannot be taken back/);
    await page.getByLabel('Leave out public.retyped').check();
    await inspect(page, 'revert-table-refused');
    await press('Show the preview');
    await seeRow('public.kept 3 0 0 0 0');
  });

  it('shows a storm of small deletes in the totals, and older events page by page', async () => {
    visits = await rowsOf(site.cluster, 'visits');
    await site.sql(
      `DO 'BEGIN FOR n IN 1..1000 LOOP UPDATE visits SET note = note WHERE id = 2000; COMMIT; END LOOP; END'`,
      `DO 'BEGIN FOR n IN 1..100 LOOP DELETE FROM visits WHERE id = n; COMMIT; END LOOP; END'`,
    );
    await page.goto('/clusters/shop?rows=1');
    await see(/\d+ older events not shown/);
    await page.getByLabel('Search the events').fill('updated 1,200 orders');
    await see('No event matches.');
    await press('Fetch more');
    await page.getByRole('row', { name: 'Updated 1,200 rows of public.orders' }).waitFor();
    expect(await page.getByText('older events not shown').count()).toBe(0);

    await page.getByLabel('Search the events').fill('');
    await page.getByLabel('List', { exact: true }).selectOption('totals by table');
    await page
      .getByRole('link', { name: 'Revert the storm of deletes of public.visits…' })
      .waitFor();
    await inspect(page, 'totals');

    const listed = async (...args: string[]) =>
      JSON.parse(await fleet.command('events', 'shop', ...args, '--json').succeeded());
    for (const args of [
      ['--min-rows', '1'],
      ['--by', 'transaction'],
      ['--xid', xid],
    ]) {
      expect(await listed(...args)).toEqual(await site.json('events', ...args));
    }
    expect(await fleet.command('events', 'shop', '--by', 'table').succeeded()).toMatch(
      /pgmuster fleet revert shop -d postgres --since \S+ --until \S+ --table public.visits --kind delete/,
    );
  });

  it('takes that storm back', async () => {
    await follow('Revert the storm of deletes of public.visits…');
    await press('Show the preview');
    await seeRow('public.visits 100 0 0 0 0');
    await inspect(page, 'revert-span');
    await confirm();
    await see('100 transactions are taken back.');
    await inspect(page, 'reverted-span');
    expect(await rowsOf(site.cluster, 'visits')).toBe(visits);
  });

  it('rescues a dropped schema, and says what to do next', async () => {
    const rows = await rowsOf(site.cluster, '"Sales".leads');
    await site.sql('DROP SCHEMA "Sales" CASCADE');
    await page.goto('/clusters/shop');
    await page.getByRole('row', { name: 'Dropped the schema' }).getByRole('button').click();
    await page.getByRole('dialog').getByText('Dropped "Sales".leads').waitFor();
    await inspect(page, 'dropped-schema');
    await press('Rescue this schema');
    await see('the host of the agent db-1');
    await inspect(page, 'rescued-schema');

    const command = await page
      .getByRole('region', { name: 'What next' })
      .locator('dd code')
      .textContent();
    execSync(command!, { env: site.env });
    expect(await rowsOf(site.cluster, '"Sales".leads')).toBe(rows);
  });

  it('reverts a dropped table, and names what comes back', async () => {
    const rows = await rowsOf(site.cluster, 'orders');
    await site.sql('DROP TABLE orders');
    await page.goto('/clusters/shop');
    await page.getByRole('row', { name: 'Dropped public.orders' }).getByRole('button').click();
    await follow('Revert…');
    await press('Show the preview');
    await see('table public.orders');
    await inspect(page, 'revert-drop');
    await confirm();
    await see(/Transaction \d+ is taken back\./);
    expect(await page.getByText('Revert this revert…').count()).toBe(0);
    expect(await rowsOf(site.cluster, 'orders')).toBe(rows);
  });

  it('tells an operator that it needs an admin', async () => {
    const body = { name: 'operator', role: 'operator' };
    const { token } = await fleet.send<{ token }>('POST', '/v1/tokens', body);
    const operators = await browser.newPage();
    await operators.goto(`/clusters/shop/revert?database=postgres&xids=${xid}#token=${token}`);
    await operators.getByText('A revert needs an admin.').waitFor();
    expect(await operators.getByRole('button', { name: 'Show the preview' }).count()).toBe(0);
  });
});
