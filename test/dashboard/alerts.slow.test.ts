import type { Page } from 'playwright-core';
import { afterAll, afterEach, beforeAll, describe, expect, inject, it } from 'vitest';

import { privateCertificates } from '../../sandbox/certificates.js';
import type { Fleet } from '../../sandbox/fleet.js';
import { Sandbox } from '../../sandbox/sandbox.js';
import { waitFor } from '../../sandbox/wait.js';
import { inspect, openBrowser } from '../support/browser.js';
import { lacks, startFleet } from '../support/fleet.js';
import {
  smtpSettings,
  startMailServer,
  startPagerDuty,
  startReceiver,
} from '../support/receivers.js';

const MARKUP = '<img src=x onerror=alert(1)>';

// The tests are chapters of one story.
describe.skipIf(!inject('parts').browser)('the page Alerts', () => {
  let sandbox: Sandbox;
  let fleet: Fleet;
  let smtp: Awaited<ReturnType<typeof startMailServer>>;
  let browser: Awaited<ReturnType<typeof openBrowser>>;
  let page: Page;

  const press = (name: string) => page.getByRole('button', { name, exact: true }).click();
  const see = (text: string | RegExp) => page.getByText(text).first().waitFor();
  const fill = (label: string, text: string) => page.getByLabel(label, { exact: true }).fill(text);
  const tabTo = async (name: string) => {
    const target = page
      .getByRole('button', { name, exact: true })
      .or(page.getByRole('link', { name, exact: true }));
    await target.waitFor();
    await waitFor(`the focus on ${name}`, async () => {
      await page.keyboard.press('Tab');
      return target.evaluate((element) => element === document.activeElement);
    });
    await page.keyboard.press('Enter');
  };

  beforeAll(async () => {
    sandbox = await Sandbox.create(inject('root'));
    const certificates = privateCertificates(sandbox);
    smtp = await startMailServer(sandbox, certificates);
    const backend = lacks('Redis') ? 'PostgreSQL' : 'Redis';
    fleet = await startFleet(sandbox, backend, smtpSettings(smtp.port, certificates));
    const entry = (env: string) => ({ backupPath: `/${env}/${MARKUP}`, labels: { env } });
    await fleet.startAgent('db-1', { clusters: { shop: entry('prod'), trial: entry('test') } });
    await waitFor('both reports', async () =>
      (await fleet.get<{ items }>('/v1/clusters')).items.every(({ problem }) => problem),
    );
    browser = await openBrowser(sandbox, fleet.url);
    page = await browser.newPage();
    await page.goto(`/#token=${fleet.token}`);
  });
  afterEach(() => expect(browser.faults).toEqual([]));
  afterAll(() => sandbox[Symbol.asyncDispose]());

  it('adds and tests an alert by mail with the keyboard alone, and the mail arrives', async () => {
    await tabTo('Alerts');
    await see('Nobody is told when a cluster is at risk.');
    await tabTo('New alert');
    await page.getByLabel('Mail address').waitFor();
    await page.keyboard.type('dba');
    for (const text of ['', 'dba@example.com', 'env=prod']) {
      await page.keyboard.press('Tab');
      await page.keyboard.type(text);
    }
    await page.keyboard.press('Enter');

    await see('No alert tells of trial.');
    const mail = await waitFor('the mail', () =>
      smtp.mails.find(({ text }) => text!.includes(MARKUP)),
    );
    expect(mail).toMatchObject({ recipients: ['dba@example.com'], html: false });
    expect(mail.subject).toMatch(/^\[pgmuster\] shop is at risk: /);

    await tabTo('Test dba');
    await see('The test was sent to dba.');
    expect(smtp.mails.at(-1)!.subject).toContain('a test');
    await tabTo('Deliveries to dba');
    await page.getByRole('link', { name: MARKUP }).first().waitFor();
  });

  it('keeps the form when a key is refused, and warns of what stays open at a removal', async () => {
    const pagerDuty = await startPagerDuty(sandbox);
    await press('New alert');
    await fill('Name', 'on-call');
    await page.getByLabel('Send by').selectOption('PagerDuty');
    await fill('Integration key', 'too-short');
    await fill('Events URL', pagerDuty.endpoint);
    await press('Add the alert');
    await see('That is no integration key of PagerDuty.');
    await inspect(page, 'new-alert');

    await fill('Integration key', pagerDuty.key);
    await press('Add the alert');
    await waitFor('both pages', () => pagerDuty.alerts.length === 2);
    expect([pagerDuty.of('shop'), pagerDuty.of('trial')]).toEqual([
      ['critical open'],
      ['critical open'],
    ]);

    await page.reload();
    await press('Remove on-call');
    await see('It will not be told of the recovery of shop, trial.');
    expect(await page.content()).not.toContain(pagerDuty.key);
    await inspect(page, 'remove-alert');
    await press('Remove the alert');
    await page.getByText('on-call').first().waitFor({ state: 'detached' });
  });

  it('shows a receiver that fails, and then that it has caught up', async () => {
    const receiver = await startReceiver(sandbox);
    receiver.status = 500;
    await press('New alert');
    await fill('Name', 'robot');
    await page.getByLabel('Send by').selectOption('JSON');
    await fill('URL', receiver.url);
    await press('Add the alert');
    expect(await page.getByLabel('Secret').inputValue()).toMatch(/^whsec_/);
    await press('Close');

    await press('Test robot');
    await see('The test has not reached robot: it answered 500.');
    await press('Deliveries to robot');
    const list = page.getByRole('table', { name: 'Deliveries to robot' });
    await list.getByText(/next attempt/).waitFor();
    await list.getByText('waiting').waitFor();
    await inspect(page, 'alerts');

    receiver.status = 200;
    await press('Test robot');
    await list
      .getByText(/waiting|failing/)
      .first()
      .waitFor({ state: 'detached' });
    const types = receiver.events().map(({ type, data }) => `${type} ${data.cluster}`);
    expect(types.sort()).toEqual([
      'cluster.unhealthy shop',
      'cluster.unhealthy trial',
      'test (test)',
    ]);
  });
});
