import { readFileSync, writeFileSync } from 'node:fs';

import type { Page } from 'playwright-core';
import { afterAll, afterEach, beforeAll, describe, expect, inject, it } from 'vitest';
import { parse, stringify } from 'yaml';

import type { ClusterDto } from '#api/clusters/cluster.dto';

import { Child } from '../../sandbox/child.js';
import type { Fleet } from '../../sandbox/fleet.js';
import { Sandbox } from '../../sandbox/sandbox.js';
import { waitFor } from '../../sandbox/wait.js';
import { inspect, openBrowser } from '../support/browser.js';
import { flipByte } from '../support/faults.js';
import { lacks, listWorkflows, startFleet, startJoined } from '../support/fleet.js';
import { through } from '../support/mirror.js';
import { Site, createTable, insertRows, rowsOf } from '../support/site.js';

// The tests are chapters of one story.
describe.skipIf(!inject('parts').browser)('day-two work in the dashboard', () => {
  let sandbox: Sandbox;
  let fleet: Fleet;
  let site: Site;
  let browser: Awaited<ReturnType<typeof openBrowser>>;
  let page: Page;
  let agent: Child;
  const ids: string[] = [];

  const button = (name: string) => page.getByRole('button', { name, exact: true });
  const press = (name: string) => button(name).click();
  const follow = (name: string) => page.getByRole('link', { name, exact: true }).first().click();
  const see = (text: string | RegExp) => page.getByText(text).first().waitFor();
  const field = (label: string) => page.getByRole('dialog').getByLabel(label, { exact: true });
  const closed = () => page.getByRole('dialog').waitFor({ state: 'detached' });
  const ended = () => page.getByRole('status').getByText('succeeded').first().waitFor();
  const shop = () => fleet.get<ClusterDto>('/v1/clusters/shop');
  const policy = (name: string) => fleet.get<{ retention; rpo }>(`/v1/policies/${name}`);
  const tabTo = async (name: string) => {
    await button(name).waitFor();
    for (let i = 0; i < 200; i++) {
      if (await button(name).evaluate((one) => one === document.activeElement)) return;
      await page.keyboard.press('Tab');
    }
    throw new Error(`the keyboard does not reach ${name}`);
  };

  beforeAll(async () => {
    sandbox = await Sandbox.create(inject('root'));
    [fleet, site] = await Promise.all([
      startFleet(sandbox, lacks('Redis') ? 'PostgreSQL' : 'Redis'),
      Site.create({ sandbox }),
    ]);
    // It has been silent long enough by the last chapter.
    const lost = { clusters: { attic: { backupPath: sandbox.path('attic') } } };
    await (await fleet.startAgent('lost', lost)).kill();

    await site.sql(createTable('t', 1000));
    for (const mode of ['full', 'incremental', 'full', 'incremental']) {
      await site.sql(insertRows('t', 2001 + ids.length, 2001 + ids.length));
      ids.push((await site.backUp(mode)).id);
    }
    browser = await openBrowser(sandbox, fleet.url);
    page = await browser.newPage();
    await page.goto(`/#token=${fleet.token}`);
  });
  afterEach(() => expect(browser.faults).toEqual([]));
  afterAll(() => sandbox[Symbol.asyncDispose]());

  it('invites a host, and watches it arrive', async () => {
    await follow('Agents');
    await press('Add a host');
    await field('Labels').fill('env=a, env=b');
    await press('Make the invitation');
    await see('The label "env" is given twice.');
    await inspect(page, 'invite');
    await field('Labels').fill('env=test');
    await press('Make the invitation');
    await see('Waiting for the host to join');
    await press('Close');
    await button('Revoke').waitFor();
    await inspect(page, 'invitations');
    await press('Revoke');
    await button('Revoke').waitFor({ state: 'detached' });

    await press('Add a host');
    await field('Labels').fill('env=test');
    await field("Agent's name").fill('db-1');
    await press('Make the invitation');
    const line = await field('Run this on the host').inputValue();
    const place = ['-D', site.cluster.pgdata, '-B', site.repository, '--cluster-name', 'shop'];
    const file = ['--config', sandbox.path('db-1.yaml')];
    await Child.pgmuster([...line.split(' ').slice(1), ...place, ...file]).succeeded();
    await see('db-1 has joined.');
    agent = await startJoined(fleet, sandbox, 'db-1');
    await see('db-1 has arrived.');
    await inspect(page, 'arrived');
    await page.getByRole('dialog').getByRole('link', { name: 'shop' }).click();
    await see('env=test');
  });

  it('adds a shared policy with its next runs in view, and sets the limits', async () => {
    await follow('Policies');
    await press('Add a policy');
    await field('Name').fill('production');
    await field('Labels').fill('env=prod');
    await field('full').fill('* 2 29 2 *');
    await see(/starts a run every minute/);
    await see(/^\d{4}-02-29 02:01:00$/);
    await inspect(page, 'new-policy');
    await field('full').fill('0 2 29 2 *');
    await field('days').fill('30');
    await press('Save');
    await see('It governs no cluster at present.');
    await page.reload();
    await see('30 days');
    await inspect(page, 'policy-page');

    await follow('Policies');
    await press('Edit the limits');
    await field('On one host').fill('2');
    await inspect(page, 'limits');
    await press('Save');
    await closed();
    expect(await fleet.get('/v1/fleet/limits')).toEqual({ perHost: 2 });
    await inspect(page, 'policies');
  });

  it('changes a label with the keyboard alone, after showing what follows from it', async () => {
    await page.goto('/clusters/shop');
    await tabTo('Edit the labels');
    await page.keyboard.press('Enter');
    await field('env').waitFor();
    await tabTo('Check the change');
    for (let i = 0; i < 2; i++) await page.keyboard.press('Shift+Tab');
    await page.keyboard.type('prod\n');
    await see('changes from none to production');
    expect((await shop()).labels).toEqual({ env: 'test' });
    await inspect(page, 'labels');
    await tabTo('Save');
    await page.keyboard.press('Enter');
    await see('every cluster with env=prod');
    expect(await shop()).toMatchObject({ labels: { env: 'prod' }, policy: 'production' });
  });

  it.each(['own', 'shared'])(
    'does not undo what another admin saved meanwhile: %s',
    async (scope) => {
      const { name: _, ...stored } = await fleet.get<{ name; retention }>(
        '/v1/policies/production',
      );
      const days = stored.retention.keepDataDays + 335;
      await page.reload();
      await press('Edit the policy');
      await fleet.send('PUT', '/v1/policies/production', {
        ...stored,
        retention: { keepDataDays: days },
      });
      // The page behind the form has heard of it by now.
      await see(`${days} days`);
      await field('Change it for').selectOption(scope);
      await field('RPO').fill('7d');
      await press('Save');
      await see(/Somebody has changed the policy/);
      await inspect(page, 'conflict');
      expect((await shop()).policy).toBe('production');
      expect((await policy('production')).retention).toEqual({ keepDataDays: days });

      await press('Drop my changes, and load the saved policy');
      await expect.poll(() => field('days').inputValue(), { timeout: 60_000 }).toBe(String(days));
      await page.keyboard.press('Escape');
    },
  );

  it('gives a cluster its own policy, refuses an empty one, and goes back to the shared one', async () => {
    await press('Edit the policy');
    await field('RPO').fill('7d');
    await press('Save');
    await see('only shop');
    await closed();
    expect(await policy('shop')).toMatchObject({ rpo: '7d', retention: { keepDataDays: 700 } });

    await press('Edit the policy');
    for (const label of ['full', 'days', 'RPO']) await field(label).fill('');
    await press('Save');
    await see(/An empty policy would only hide/);
    await press('Close');

    await press('Remove the policy');
    await see(/The policy production will govern shop/);
    await inspect(page, 'remove-policy');
    await press('Remove it');
    await see('every cluster with env=prod');
    expect((await shop()).policy).toBe('production');
  });

  it('tells a viewer why a backup is kept under the policy in force, and records no look', async () => {
    await press('Preview retention');
    await press('Try other limits');
    await field('days of WAL').fill('900');
    await press('Try them');
    await see('For this run only: 900 days of WAL.');
    await inspect(page, 'retention-trial');
    await press('Close');

    const { token } = await fleet.send<{ token }>('POST', '/v1/tokens', {
      name: 'v',
      role: 'viewer',
    });
    const viewer = await browser.newPage();
    await viewer.goto(`/#token=${token}`);
    await viewer.getByRole('link', { name: 'shop' }).waitFor();
    const traces = async () => [await listWorkflows(fleet), await fleet.get('/v1/audit')];
    const before = await traces();
    for (const one of [viewer, page]) {
      await one.goto(`/clusters/shop?backup=${ids[0]}`);
      await one
        .getByText('Kept, because it began after the start of the 700-day window.')
        .waitFor();
    }
    expect(await traces()).toEqual(before);
    expect(await viewer.getByText(/^(Delete…|Retire…|Edit the labels|Pin)$/).count()).toBe(0);
    await viewer.close();
  });

  it('asks before it unpins, says why a backup cannot go, and deletes a corrupt one from its reason', async () => {
    await press('Pin');
    await field('Note').fill('audit');
    await field('Or until').fill('2099-01-01 00:00');
    await press('Pin it');
    await see(/Kept, because it began/);
    await button('Unpin').waitFor();
    await press('Delete…');
    await see(/It is pinned until .*audit/);
    expect(await button('Delete').isDisabled()).toBe(true);
    await inspect(page, 'delete-refused');
    await page.keyboard.press('Escape');

    await press('Unpin');
    await see('It was pinned with the note “audit”.');
    expect((await site.json('show')).at(-1).pin).toEqual({
      note: 'audit',
      until: '2098-12-31T18:30:00.000Z',
    });
    await inspect(page, 'unpin');
    await press('Unpin it');
    await button('Pin').waitFor();

    flipByte(site.filesOf({ id: ids[0] })[0][0]);
    await press('Validate it');
    await page.getByRole('status').getByText('failed').first().waitFor();
    await waitFor('the reason', async () =>
      (await shop()).health.reasons.some(({ hint }) =>
        hint.includes(`DELETE /v1/clusters/shop/backups/${ids[0]}`),
      ),
    );
    await page.goto('/clusters/shop');
    await page.getByRole('link', { name: /Delete…/ }).click();
    await press('Delete…');
    await see(/together with 1 later backup/);
    await inspect(page, 'delete');
    await press('Delete 2 backups');
    await closed();
    expect(await site.statuses()).toEqual(['DELETED', 'DELETED', 'OK', 'OK']);
  });

  it('combines, applies retention for real, backs up by selector, and mirrors', async () => {
    await press('Combine');
    await ended();
    await fleet.send('PUT', '/v1/policies/production', {
      selector: { env: 'prod' },
      retention: { keepDataGenerations: 1 },
    });
    await page.goto('/clusters/shop');
    await press('Preview retention');
    await see('It would delete 2 backups');
    await press('Delete them now');
    await ended();
    expect((await site.statuses()).filter((status) => status !== 'DELETED')).toEqual(['OK']);

    await site.sql(insertRows('t', 3001, 3010));
    await follow('Fleet');
    await press('Back up several…');
    await field('With the labels').fill('env=prod');
    await see('1 cluster: shop.');
    await inspect(page, 'fleet-backup');
    await press('Start the backups');
    await ended();

    const [path, mirror] = [sandbox.path('db-1.yaml'), await sandbox.directory('far')];
    const file = parse(readFileSync(path, 'utf8'));
    file.clusters.shop.mirrors = { far: mirror };
    writeFileSync(path, stringify(file));
    agent.process.kill('SIGHUP');
    await page.goto('/clusters/shop');
    await press('Mirror now');
    await ended();
    const copy = await through(site, mirror).restoreCopy();
    expect(await rowsOf(copy, 't')).toBe(await rowsOf(site.cluster, 't'));
  });

  it('retires a cluster, which is then never green, brings it back, and forgets a lost agent', async () => {
    await page.goto('/clusters/shop');
    await press('Retire…');
    await field('Note').fill('sold');
    await inspect(page, 'retire');
    await press('Retire it');
    await see('Its server still runs, and nothing backs it up.');
    await see(/Its backups never expire/);
    await inspect(page, 'retired');

    await follow('Agents');
    await press('Forget lost');
    await see(/No other agent serves attic/);
    await inspect(page, 'forget');
    await press('Forget it');
    await closed();
    await follow('Fleet');
    await see('1 cluster, all retired.');
    expect(await page.getByRole('main').innerText()).not.toMatch(/healthy|attic/);

    await follow('shop');
    await press('Bring it back…');
    await press('Bring it back');
    await see('No policy schedules its backups.');
    expect((await shop()).retirement).toBeNull();
  });
});
