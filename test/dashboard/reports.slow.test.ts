import { readFileSync } from 'node:fs';
import { join } from 'node:path';

import type { Page } from 'playwright-core';
import { afterAll, afterEach, beforeAll, describe, expect, inject, it } from 'vitest';

import { Cluster } from '../../sandbox/cluster.js';
import { Fleet } from '../../sandbox/fleet.js';
import { Sandbox } from '../../sandbox/sandbox.js';
import { waitFor } from '../../sandbox/wait.js';
import { inspect, openBrowser } from '../support/browser.js';
import { agentFile } from '../support/fleet.js';
import { Site, createTable } from '../support/site.js';

const MARKUP = '<img src=x onerror=alert(1)>';

/** Forty days of a cluster "ledger" that has left since, and of the space of "shop". */
const PAST = [
  `INSERT INTO pgmuster.chronicle_clusters (cluster, labels, state, rpo, since, until)
   VALUES ('ledger', '{"env": "prod", "note": "${MARKUP}"}', 'met', '15m', now() - interval '9d', now() - interval '1d')`,
  `INSERT INTO pgmuster.chronicle_spans (cluster, state, rpo, worst_seconds, since, until)
   VALUES ('ledger', 'met', '15m', NULL, now() - interval '40d', now() - interval '9d 42m'),
          ('ledger', 'missed', '15m', 3420, now() - interval '9d 42m', now() - interval '9d')`,
  `INSERT INTO pgmuster.chronicle_backups (cluster, id, mode, status, started_at, ended_at, stored_bytes, problem, is_deleted)
   SELECT 'ledger', n, CASE n % 7 WHEN 0 THEN 'full' ELSE 'incremental' END, CASE n WHEN 9 THEN 'ERROR' ELSE 'OK' END,
          now() - n * interval '1d', now() - n * interval '1d' + '7m', CASE n % 7 WHEN 0 THEN 8e10 ELSE 3e9 END,
          CASE n WHEN 9 THEN '=no space left for "${MARKUP}"' END, n > 20
     FROM generate_series(2, 40) AS n`,
  `INSERT INTO pgmuster.chronicle_usage (cluster, mirror, day, measured_at, backup_bytes, wal_bytes, other_bytes)
   SELECT 'shop', mirror, to_char(now() AT TIME ZONE 'UTC' - n * interval '1d', 'YYYY-MM-DD'), now() - n * interval '1d',
          1e6 - n * 1e4 + (40 - n) % 7 * 5e4, 3e5 + (40 - n) % 7 * 2e4, CASE mirror WHEN '' THEN 1e6 ELSE 0 END
     FROM generate_series(1, 40) AS n, unnest(ARRAY['', 'vault']) AS mirror`,
];

describe.skipIf(!inject('parts').browser)('reports on the dashboard', () => {
  let sandbox: Sandbox;
  let fleet: Fleet;
  let browser: Awaited<ReturnType<typeof openBrowser>>;
  let page: Page;

  const follow = (name: string) => page.getByRole('link', { name, exact: true }).first().click();
  const see = (text: string | RegExp) => page.getByText(text).first().waitFor();
  const rows = (name: string) =>
    page.getByRole('table', { name, exact: true }).locator('tbody tr').allInnerTexts();
  const dayIn = (days: number) =>
    new Date(Date.now() + days * 86_400_000).toLocaleDateString('sv', { timeZone: 'Asia/Kolkata' });

  /** Presses Tab until the control of this name has the focus. */
  async function tabTo(name: string) {
    for (let presses = 0; presses < 60; presses++) {
      await page.keyboard.press('Tab');
      const focused = await page.evaluate(
        '(document.activeElement.labels?.[0] ?? document.activeElement).textContent',
      );
      if (focused === name) return;
    }
    throw new Error(`Tab does not reach "${name}"`);
  }

  async function downloaded(act: () => Promise<void>) {
    const [download] = await Promise.all([page.waitForEvent('download'), act()]);
    return [download.suggestedFilename(), readFileSync(await download.path(), 'utf8')];
  }

  beforeAll(async () => {
    sandbox = await Sandbox.create(inject('root'));
    const database = await Cluster.create(sandbox, inject('pgBin'), 'database', {
      template: inject('template'),
      settings: { archive_mode: 'off', fsync: 'off' },
    });
    const PGMUSTER_DATABASE_URL = `postgres://postgres@127.0.0.1:${database.port}/postgres`;
    fleet = await Fleet.start(sandbox, { PGMUSTER_DATABASE_URL });
    await database.sql(PAST);
    const site = await Site.create({ sandbox });
    await site.sql(createTable('t', 20_000));
    const mirrors = { vault: sandbox.path('vault') };
    await fleet.startAgent('db-1', agentFile(site, 'shop', { labels: { env: 'test' }, mirrors }));
    await fleet.send('PUT', '/v1/policies/all', { selector: {}, rpo: '1h' });
    const { result } = await fleet.run('shop/backups', { mode: 'full' });
    await fleet.run('shop/mirrors');
    await fleet.run('shop/drills');
    const target = { time: result['backup'].endedAt };
    await fleet.finished(await fleet.post('shop/restores', { target, dryRun: true }));
    await fleet.run('shop/restores', { pgdata: sandbox.path('restores', 'copy') });
    const pin = `/v1/clusters/shop/backups/${result['backup'].id}/pin`;
    await fleet.finished(await fleet.send('PUT', pin, { note: MARKUP }));
    await fleet.finished(await fleet.send('DELETE', pin));
    await fleet.request('DELETE', '/v1/tokens/nobody');
    await waitFor('the mirror to be measured', async () => {
      const [{ mirrors: measured }] = (await fleet.get<{ clusters }>('/v1/usage')).clusters;
      return Date.now() - Date.parse(measured[0]?.measuredAt) < 60_000;
    });

    browser = await openBrowser(sandbox, fleet.url);
    page = await browser.newPage();
    await page.goto('/');
    await page.getByLabel('Token').fill(fleet.token);
    await page.keyboard.press('Enter');
    await see('shop');
  });
  afterEach(() => expect(browser.faults).toEqual([]));
  afterAll(() => sandbox[Symbol.asyncDispose]());

  it("shows a period's report, one cluster of it, and the fleet's space", async () => {
    await follow('Reports');
    await see('of 2 clusters, 0 met the RPO all the time and');
    expect(await rows('Report')).toEqual([
      expect.stringMatching(
        /^ledger has left\s+2\d validated, 1 failed.*missed\s+for 42m, unknown/s,
      ),
      expect.stringMatching(/^shop\s+1 validated\s+1 passed\s+[\d.]+ s\s+1 done/),
    ]);
    await see(/^The repositories take .*, and their mirrors/);
    await page.getByRole('region', { name: 'Growth by day' }).locator('.recharts-bar').waitFor();
    await inspect(page, 'reports');

    await page.getByRole('button', { name: 'ledger' }).click();
    await see('The newest recoverable point was up to 57m old.');
    await see(`=no space left for "${MARKUP}"`);
    await inspect(page, 'report-of-a-cluster');
    await page.keyboard.press('Escape');

    await page.getByLabel('From').fill(dayIn(-8));
    await page.getByLabel('To', { exact: true }).fill(dayIn(-3));
    await see(`From ${dayIn(-8)} 00:00:00 to ${dayIn(-2)} 00:00:00: of 2 clusters, 1 met`);
    await page.getByLabel('To', { exact: true }).fill(dayIn(-20));
    await see('The period ends before it begins.');
  });

  it('narrows the report and saves it with the keyboard alone, as a file that prints', async () => {
    await page.goto('/reports');
    await see('ledger');
    await tabTo('Only clusters with');
    await page.keyboard.type('env=prod\n');
    await see('of 1 cluster,');
    await tabTo('Download CSV');
    const [name, csv] = await downloaded(() => page.keyboard.press('Enter'));
    expect(name).toBe(`pgmuster-report-${dayIn(-30)}.csv`);
    expect(csv).toContain(`"'=no space left for ""${MARKUP}"""`);
    expect(csv).not.toContain('"shop"');

    await page.goto('/reports');
    await tabTo('Download HTML to print');
    const [, html] = await downloaded(() => page.keyboard.press('Enter'));
    const sheet = await browser.newPage();
    await sheet.setContent(html);
    expect(await sheet.locator('body').innerText()).toMatch(
      new RegExp(`for the whole fleet.*Times are in Asia/(Kolkata|Calcutta).*note=<img`, 's'),
    );
    expect(await sheet.locator('img, script, link').count()).toBe(0);
    await inspect(sheet, 'report-file');
    const folder = process.env.PGMUSTER_SCREENSHOTS;
    const pdf = await sheet.pdf({ format: 'A4', path: folder && join(folder, 'report.pdf') });
    expect(pdf.toString('latin1').match(/\/Type \/Page\b/g)!.length).toBeLessThanOrEqual(3);
  });

  it("charts a cluster's space on its page", async () => {
    await page.goto('/clusters/shop');
    const space = page.getByRole('region', { name: 'Space', exact: true });
    await space.getByText('Mirror vault').waitFor();
    await space.getByLabel('Growth over').selectOption('90 days');
    await space.getByText('The days as a table').click();
    await space.getByRole('button', { name: 'Show more' }).click();
    await expect.poll(() => rows('Space on each day'), { timeout: 30_000 }).toHaveLength(41);
    await space.getByText('The days as a table').click();
    await inspect(page, 'cluster-space');
  });

  it('filters the history by date and kind, and calls an unpin an unpin', async () => {
    await follow('Workflows');
    await page.getByLabel('Kind').selectOption('pin');
    await page.getByLabel('From').fill(dayIn(-1));
    await expect
      .poll(() => rows('Workflows'), { timeout: 30_000 })
      .toEqual([expect.stringMatching(/^unpin\s/), expect.stringMatching(/^pin\s/)]);
    await inspect(page, 'history');
    await page.getByLabel('From').fill(dayIn(2));
    await see('No workflow matches.');
  });

  it('tells the audit log in sentences, and filters it', async () => {
    await follow('Access');
    await see('tried to revoke the token nobody, but something that it names was not there.');
    await see(`with the note "${MARKUP}".`);
    await see(/to restore shop in place to [\d-]{10} [\d:]{8} \(dry run\)\.$/);
    await page.getByText(/asked to unpin the backup/).click();
    await see(/^DELETE \/v1\/clusters\/shop\/backups\/.*\/pin/);
    await inspect(page, 'audit');

    const log = page.getByRole('region', { name: 'Audit log' });
    await log.getByLabel('Kind').selectOption('policies and limits');
    await expect
      .poll(() => rows('Audit log'), { timeout: 30_000 })
      .toEqual([expect.stringContaining('saved the policy all.')]);
    await log.getByLabel('To', { exact: true }).fill(dayIn(-2));
    await see('No entry matches.');
  });

  it('answers a wrong address with a page, and a program still with JSON', async () => {
    for (const path of ['/nope', '/cluster/shop', '/v1/nope', '/assets/gone.js']) {
      expect((await page.goto(path))!.status(), path).toBe(404);
      await see('There is no such page');
      expect(await (await fleet.request('GET', path)).json()).toMatchObject({ code: 'NOT_FOUND' });
    }
    expect((await page.goto('/clusters/%zz'))!.headers()['content-type']).toMatch(/^text\/html/);
    await page.goto('/nope');
    expect((await page.reload())!.status()).toBe(404);
    await follow('Go to the fleet.');
    await see('shop');
  });
});
