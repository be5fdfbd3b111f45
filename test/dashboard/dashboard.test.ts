import { renameSync, rmSync } from 'node:fs';

import type { Page } from 'playwright-core';
import { afterAll, afterEach, beforeAll, describe, expect, inject, it } from 'vitest';

import type { Fleet } from '../../sandbox/fleet.js';
import { Sandbox } from '../../sandbox/sandbox.js';
import { waitFor } from '../../sandbox/wait.js';
import { inspect, openBrowser } from '../support/browser.js';
import { agentFile, lacks, startFleet } from '../support/fleet.js';
import { Site, createTable, insertRows, rowsOf } from '../support/site.js';

const MARKUP = '<img src=x onerror=alert(1)>';

// The tests are chapters of one story.
describe.skipIf(!inject('parts').browser)('the dashboard', () => {
  let sandbox: Sandbox;
  let fleet: Fleet;
  let site: Site;
  let browser: Awaited<ReturnType<typeof openBrowser>>;
  let page: Page;

  const press = (name: string | RegExp) => page.getByRole('button', { name, exact: true }).click();
  const follow = (name: string) => page.getByRole('link', { name, exact: true }).first().click();
  const see = (text: string | RegExp) => page.getByText(text).first().waitFor();
  const succeeded = (step: string) =>
    page
      .getByRole('group', { name: `Step ${step}` })
      .getByText('succeeded')
      .waitFor();
  const ended = () => page.getByRole('status').getByText('succeeded').waitFor();

  beforeAll(async () => {
    sandbox = await Sandbox.create(inject('root'));
    [fleet, site] = [
      await startFleet(sandbox, lacks('Redis') ? 'PostgreSQL' : 'Redis'),
      await Site.create({ sandbox }),
    ];
    await site.sql(createTable('t', 20_000));
    browser = await openBrowser(sandbox, fleet.url);
    page = await browser.newPage();
  });
  afterEach(() => expect(browser.faults).toEqual([]));
  afterAll(() => sandbox[Symbol.asyncDispose]());

  it('signs in, keeps no token where a script could read it, and says what to do first', async () => {
    await page.goto('/agents');
    await page.getByLabel('Token').fill('wrong');
    await press('Sign in');
    await see('The token is not valid.');
    await inspect(page, 'sign-in');

    await page.getByLabel('Token').fill(fleet.token);
    await page.keyboard.press('Enter');
    await see('No agent has reported yet.');
    expect(
      await page.evaluate('document.cookie + JSON.stringify([localStorage, sessionStorage])'),
    ).toBe('[{},{}]');
    await follow('Fleet');
    await see('No cluster has reported yet.');
  });

  it('warns until the server has a backup of itself, and again when that fails', async () => {
    const warning = page.getByRole('complementary', { name: "The server's own backup" });
    await warning.getByText('This server has no backup of itself.').waitFor();

    const place = sandbox.path('self');
    await fleet.server!.kill('SIGTERM');
    await fleet.startServer({
      PGMUSTER_PORT: new URL(fleet.url).port,
      PGMUSTER_SELF_BACKUP: place,
      PGMUSTER_SELF_BACKUP_PASSPHRASE: 'a passphrase',
    });
    await warning.waitFor({ state: 'detached' });

    renameSync(place, `${place}.away`);
    await fleet.send('POST', '/v1/fleet/apply', { limits: { fleet: 50 } });
    await warning.getByText(/backup fails: the earlier copies are gone/).waitFor();
    expect(await warning.innerText()).toMatch(/Mount it again.*The last copy was made/);
    await inspect(page, 'self-backup');

    renameSync(`${place}.away`, place);
    await fleet.send('POST', '/v1/fleet/apply', { limits: {} });
    await warning.waitFor({ state: 'detached' });
  });

  it('shows the worst first, filters, and leaves markup as text', async () => {
    await fleet.startAgent(
      'db-1',
      agentFile(site, 'shop', { labels: { env: 'prod' }, keepDataGenerations: 2 }),
    );
    await fleet.startAgent('db-2', {
      clusters: { warehouse: { backupPath: `/${MARKUP}`, labels: { env: 'test', note: MARKUP } } },
    });
    await fleet.run('shop/backups', { mode: 'full' });
    await fleet.run('shop/drills');

    await see('Of 2 clusters, 1 at risk and 1 in need of attention.');
    await see('No policy schedules its backups.');
    await see(/^took /);
    expect(await page.getByRole('row').allInnerTexts()).toEqual([
      expect.anything(),
      expect.stringContaining(`note=${MARKUP}`),
      expect.stringMatching(/^shop/),
    ]);
    await inspect(page, 'fleet');

    await page.getByLabel('Label').selectOption('env=prod');
    await page.getByLabel('Search').pressSequentially('db-1 sho');
    await page.waitForURL(/q=db-1\+sho$/);
    await page.reload();
    await see('1 of 2');
    await follow('shop');
  });

  it('takes a backup, and draws its graph until it has finished', async () => {
    await site.sql(insertRows('t', 20_001, 25_000));
    await press('Back up now');
    await press('Start the backup');
    await see('Incremental backup of shop');
    await succeeded('retention');
    await ended();
    await see(/starting INCR backup/);
    expect(await site.statuses()).toEqual(['OK', 'OK']);
    await inspect(page, 'workflow');
  });

  it('says what a backup needs and why it is kept, pins it, and edits the policy', async () => {
    await follow('shop');
    await page.getByRole('button', { name: /^INCR of/ }).focus();
    await page.keyboard.press('ArrowLeft');
    await see(/Kept, because it/);
    expect(await page.getByRole('region', { name: 'The chosen backup' }).innerText()).toMatch(
      /^FULL of[^]*only its own WAL\s+Needed by\s+INCR/,
    );

    await press('Pin');
    await page.getByLabel('Note').fill('before the upgrade');
    await press('Pin it');
    await see('FULL, pinned');

    await press('Add a policy');
    await page.getByLabel('full', { exact: true }).fill('0 2 * *');
    await page.getByLabel('RPO').fill('1d');
    await page.getByLabel('Oldest last backup').fill('8d');
    await page.getByLabel('Backups are started elsewhere').check();
    await page.getByLabel('full', { exact: true }).press('Enter');
    const refusal = page
      .locator('dialog form > [role=alert]')
      .filter({ hasText: /must be a cron expression/ });
    await expect
      .poll(async () => (await refusal.boundingBox())!.y, { timeout: 20_000 })
      .toBeLessThan(page.viewportSize()!.height - 50);
    await inspect(page, 'policy');
    await page.getByLabel('full', { exact: true }).fill('0 2 29 2 *');
    await press('Save');
    await see('0 2 29 2 *');
    expect(await fleet.get('/v1/policies/shop')).toMatchObject({
      cluster: 'shop',
      rpo: '1d',
      maxAge: '8d',
      backupsElsewhere: true,
      timezone: expect.stringMatching(/Kolkata|Calcutta/),
    });

    await press('Preview retention');
    await see('It would delete 0 backups');
    await inspect(page, 'retention');
    await page.keyboard.press('Escape');
  });

  it('restores the cluster to a chosen moment, once its name is typed', async () => {
    await site.sql(insertRows('t', 30_001, 30_100));
    const expected = await rowsOf(site.cluster, 't');
    const moment = await site.cluster.value(
      `SELECT (clock_timestamp() AT TIME ZONE 'Asia/Kolkata')::text`,
    );
    await site.sql('DROP TABLE t');
    await fleet.run('shop/backups', { mode: 'archive' });

    await follow('Restore…');
    const field = page.getByLabel(/^Moment, in Asia/);
    await page.locator('.pickable').click();
    expect(await field.inputValue()).toMatch(/^[\d-]{10} [\d:]{8}\+05:30$/);
    await page.getByLabel('As', { exact: true }).selectOption('place');
    await page.getByLabel('Then the server is to').selectOption('open');
    await press('Show the plan');
    await see('Last commit kept');

    await field.fill(moment);
    await page.waitForURL(/time=[^&]*%2B05%3A30/);
    await press('Show the plan');
    await page.getByLabel('Type shop to confirm').fill('sho');
    expect(await page.getByRole('button', { name: 'Overwrite and restore' }).isDisabled()).toBe(
      true,
    );
    await inspect(page, 'restore');
    await page.getByLabel('Type shop to confirm').fill('shop');
    await press('Overwrite and restore');
    await see('The restored server on db-1 is open for writes');
    await ended();
    expect(await rowsOf(site.cluster, 't')).toBe(expected);
  });

  it('undoes a restore that has opened, from the page of its workflow', async () => {
    await site.sql(createTable('unarchived', 7));
    await site.cluster.stop('immediate');
    const restored = await fleet.run('shop/restores', {
      confirm: 'shop',
      target: { immediate: true },
      start: true,
    });

    await page.goto(`/workflows/${restored.id}`);
    await see(/The old cluster is kept/);
    await follow('Undo…');
    await press('Show the plan');
    await see('Leaves behind');
    await inspect(page, 'undo');
    await page.getByLabel('Type shop to confirm').fill('shop');
    await press('Put the old cluster back');
    await succeeded('start-old');
    await ended();
    expect(await site.cluster.value('SELECT count(*) FROM unarchived')).toBe('7');
  });

  it('says what a failed restore has left, and offers no undo of it', async () => {
    const request = { confirm: 'shop', target: { name: 'never made' }, start: true };
    await page.goto(`/workflows/${(await fleet.post('shop/restores', request)).id}`);
    await see('When it ended, nothing was changed, and no server was stopped.');
    await see('Retry begins again.');
    expect(await page.getByRole('link', { name: 'Undo…' }).count()).toBe(0);
    await inspect(page, 'left');
  });

  it('draws a fork and a gap', async () => {
    await site.backUp('full');
    await site.archiveWal();
    const lost = await site.archiveWal();
    await site.backUp('incremental');
    await site.backUp('archive');
    site.emptyArchive();
    rmSync(site.storedSegment(lost));
    await fleet.finished(await fleet.post('shop/validations'));

    await page.goto('/clusters/shop');
    await see('Living history, now timeline 2');
    await see(`WAL is missing or damaged from ${lost}`);
    expect([
      await page.locator('svg[role=group] .gap').count(),
      await page.locator('.fork').count(),
    ]).toEqual([1, 1]);
    await page
      .getByRole('button', { name: /^INCR of/ })
      .last()
      .click();
    await see(/Kept, because/);
    await inspect(page, 'cluster');
    await press(/^Show \d abandoned branch/);
    await see('Timeline 1, abandoned');
  });

  it('marks an accident, finds it in the list, and offers a rescue and a restore', async () => {
    const table = `"${MARKUP}"`;
    await site.sql(createTable(table, 1500), createTable('other', 1), 'DROP TABLE other');
    const rows = await rowsOf(site.cluster, table);
    await site.sql(`DELETE FROM ${table}`);

    await page.goto('/clusters/shop');
    await page.getByLabel('Search the events').fill('delete img');
    const list = page.getByRole('table', { name: 'Events' });
    await list.getByText(`Deleted 1,500 rows of public.${table}`).waitFor();
    expect(await list.getByRole('button').count()).toBe(1);
    await inspect(page, 'events');
    await list.getByRole('button').click();
    await follow('Restore to just before…');
    expect(await page.getByLabel('Transaction', { exact: true }).inputValue()).toMatch(/^\d+$/);

    await page.goBack();
    await page.getByLabel('New schema').fill('saved');
    await inspect(page, 'event');
    await press('Rescue this table');
    await ended();
    await see(`saved.${table}`);
    await inspect(page, 'rescue');
    expect(await rowsOf(site.cluster, `saved.${table}`)).toBe(rows);
  });

  it('shows why a workflow failed, retries it, and cancels one', async () => {
    await page.goto(`/workflows/${(await fleet.post('warehouse/backups', { mode: 'full' })).id}`);
    await see(/pgmuster init/);
    const retries: string[] = [];
    page.on(
      'request',
      (request) => request.url().endsWith('/retry') && retries.push(request.url()),
    );
    // The second click comes when the retry has failed again, and the button is back.
    await press('Retry');
    await see(/this is run 2/);
    await page.getByRole('button', { name: 'Retry' }).dispatchEvent('click', { detail: 2 });
    await inspect(page, 'failure');
    expect(retries).toHaveLength(1);

    await site.sql(`ALTER SYSTEM SET archive_command = 'false'`, 'SELECT pg_reload_conf()');
    await page.goto(`/workflows/${(await fleet.post('shop/backups', { mode: 'archive' })).id}`);
    await succeeded('backup');
    await press('Cancel');
    await page.getByRole('status').getByText('cancelled').waitFor();
    expect((await site.statuses()).at(-1)).toBe('ERROR');

    for (const [name, text] of [
      ['Workflows', 'archive backup'],
      ['Agents', 'db-2'],
    ]) {
      await follow(name);
      await page.getByRole('table', { name }).getByText(text).first().waitFor();
      await inspect(page, name.toLowerCase());
    }
  });

  it('offers a viewer no action, and signs it out when its token is revoked', async () => {
    await follow('Access');
    await press('New token');
    await page.getByLabel('Name').fill('night-shift');
    await press('Make the token');
    const token = await page.getByRole('textbox', { name: 'Token' }).inputValue();
    await press('Close');
    await see(/the token night-shift/);
    await inspect(page, 'access');

    const viewer = await browser.newPage();
    await viewer.goto(`/clusters/shop#token=${token}`);
    await viewer
      .getByRole('button', { name: /^FULL of/ })
      .first()
      .click();
    await viewer.getByText(/Kept, because/).waitFor();
    expect(viewer.url()).not.toContain(token);
    expect(
      await viewer
        .getByText(/^(Back up now|Drill|Restore…|Edit the policy|Unpin|Access|Queues)$/)
        .count(),
    ).toBe(0);
    expect(await viewer.evaluate(`fetch('/queues/api/queues').then(({ status }) => status)`)).toBe(
      403,
    );

    await press('Revoke night-shift');
    await press('Revoke the token');
    await viewer.getByRole('heading', { name: 'Sign in to pgmuster' }).waitFor();
    await viewer.close();
  });

  it('shows the queues behind the same login, and lets nothing be changed there', async () => {
    const board = await browser.newPage();
    await board.goto('/queues');
    await board.getByLabel('Token').fill(fleet.token);
    await board.keyboard.press('Enter');
    await board.getByText('db-2@routine').first().waitFor();

    await fleet.startAgent('db-3', { clusters: {} });
    await waitFor('the new queues', async () =>
      JSON.stringify(await fleet.get('/queues/api/queues')).includes('db-3@urgent'),
    );
    for (const [method, path] of [
      ['POST', 'add'],
      ['PUT', 'pause'],
      ['PUT', 'retry/failed'],
    ]) {
      await expect(
        fleet.send(method, `/queues/api/queues/db-1@urgent/${path}`, {}),
      ).rejects.toThrow(/403.*FORBIDDEN/);
    }
    expect((await fetch(`${fleet.url}/queues/api/queues`)).status).toBe(401);
    await board.close();
  });

  it('keeps what it knew when the API goes away, and says so', async () => {
    await follow('Fleet');
    await see('warehouse');
    await fleet.server!.kill('SIGTERM');
    await see('Connection lost.');
    await inspect(page, 'connection-lost');
    expect(await page.getByRole('row').count()).toBe(3);
    const verdict = page.getByText(/2 clusters/);
    expect(await verdict.count()).toBe(0);

    await fleet.startServer({ PGMUSTER_PORT: new URL(fleet.url).port });
    await page.getByText('Connection lost.').waitFor({ state: 'detached' });
    await verdict.waitFor();
  });
});
