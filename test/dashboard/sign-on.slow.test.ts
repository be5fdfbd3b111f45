import { writeFileSync } from 'node:fs';

import type { Page } from 'playwright-core';
import { afterAll, afterEach, beforeAll, describe, expect, inject, it } from 'vitest';

import type { AuditEntryDto } from '#api/audit/audit.dto';

import { privateCertificates } from '../../sandbox/certificates.js';
import { Child, cleanEnvironment } from '../../sandbox/child.js';
import { Fleet } from '../../sandbox/fleet.js';
import { reservePort } from '../../sandbox/ports.js';
import { Sandbox } from '../../sandbox/sandbox.js';
import { inspect, openBrowser } from '../support/browser.js';
import { agentFile, listWorkflows } from '../support/fleet.js';
import { CLIENT, prepareProvider, startProxy } from '../support/sign-on.js';
import { Site } from '../support/site.js';

const CLIENT_ADDRESS = '192.0.2.7';
const GROUPS = {
  ada: ['/staff/dba', 'staff'],
  bob: ['staff', 'testers'],
  eve: ['<b>sales</b>'],
};

// The tests are chapters of one story. The browser reaches the server only through the proxy.
describe.skipIf(!inject('parts').browser)('signing in over TLS behind a proxy', () => {
  let sandbox: Sandbox;
  let fleet: Fleet;
  let publicUrl: string;
  let provider: Awaited<ReturnType<typeof prepareProvider>>;
  let browser: Awaited<ReturnType<typeof openBrowser>>;
  let agent: Child;
  let admin: Page;
  let ada: Page;

  const press = (page: Page, name: string) =>
    page.getByRole('button', { name, exact: true }).click();
  const see = (page: Page, text: string | RegExp) => page.getByText(text).first().waitFor();
  const signedOut = (page: Page) =>
    page.getByRole('heading', { name: 'Sign in to pgmuster' }).waitFor();
  const statusOf = (page: Page, method: string, path: string, body?: object) =>
    page.evaluate(async (request) => (await fetch(request.path, request)).status, {
      method,
      path,
      body: body && JSON.stringify(body),
    });
  const audit = async () => (await fleet.get<{ items: AuditEntryDto[] }>('/v1/audit')).items;
  const newToken = async (name: string, role: string) =>
    (await fleet.send<{ token: string }>('POST', '/v1/tokens', { name, role })).token;

  /** With the keyboard alone. */
  async function signIn(user: string, path = '/') {
    const page = await browser.newPage();
    await page.goto(path);
    await page.getByRole('button', { name: 'Use single sign-on' }).waitFor();
    await page.keyboard.press('Tab');
    await page.keyboard.press('Enter');
    await page.getByLabel('User').pressSequentially(user);
    await page.keyboard.press('Enter');
    return page;
  }

  beforeAll(async () => {
    sandbox = await Sandbox.create(inject('root'));
    const certificates = privateCertificates(sandbox);
    const port = await reservePort();
    publicUrl = `https://pgmuster.test:${port}`;
    provider = await prepareProvider(sandbox, certificates, publicUrl, GROUPS);
    writeFileSync(sandbox.path('oidc.secret'), `${CLIENT.secret}\n`);

    fleet = await Fleet.start(sandbox, {
      PGMUSTER_PORT: String(await reservePort()),
      PGMUSTER_ADMIN_TOKEN: '',
      PGMUSTER_PUBLIC_URL: publicUrl,
      PGMUSTER_TRUSTED_PROXIES: '127.0.0.1',
      PGMUSTER_OIDC_ISSUER: provider.issuer,
      PGMUSTER_OIDC_CLIENT_ID: CLIENT.id,
      PGMUSTER_OIDC_CLIENT_SECRET_FILE: sandbox.path('oidc.secret'),
      PGMUSTER_OIDC_SESSION_LENGTH: '2h',
      NODE_EXTRA_CA_CERTS: certificates.ca,
    });
    Object.assign(fleet, { token: /only this once\): (\S+)/.exec(fleet.server!.stdout)![1] });
    await startProxy(sandbox, certificates, {
      port,
      target: fleet.url,
      clientAddress: CLIENT_ADDRESS,
    });

    const file = agentFile(await Site.create({ sandbox }), 'shop', { labels: { env: 'prod' } });
    const trial = { backupPath: sandbox.path('none'), labels: { env: 'test' } };
    agent = await fleet.startAgent('db-1', { ...file, clusters: { ...file.clusters, trial } });
    browser = await openBrowser(sandbox, publicUrl, provider.issuer);
  });
  afterEach(() => expect(browser.faults).toEqual([]));
  afterAll(() => sandbox[Symbol.asyncDispose]());

  it('starts without the provider, says that it is away, and takes a token', async () => {
    admin = await browser.newPage();
    await admin.goto('/access');
    await press(admin, 'Use single sign-on');
    await see(admin, /Cannot use the sign-on provider/);
    await inspect(admin, 'sign-on-away');
    await admin.getByLabel('Token').fill(fleet.token);
    await press(admin, 'Sign in');

    await see(admin, 'Nobody can use single sign-on yet.');
    await press(admin, 'Add a group');
    await admin.getByLabel('Group', { exact: true }).fill('/staff/dba');
    await admin.getByLabel('Role').selectOption('admin');
    await inspect(admin, 'new-group');
    await press(admin, 'Save the group');
    await admin.getByRole('cell', { name: '/staff/dba', exact: true }).waitFor();
    await fleet.command('groups', 'set', 'staff', '--role=viewer').succeeded();
    await fleet.command('groups', 'set', 'testers', '--role=admin', '-l', 'env=test').succeeded();
    await provider.start();
  });

  it('leads back to the page that was asked for, with a Secure cookie and nothing in the address', async () => {
    ada = await signIn('ada', '/clusters/shop?a=b');
    await see(ada, 'sso:ada@example.com, admin');
    expect(ada.url()).toBe(`${publicUrl}/clusters/shop?a=b`);

    const cookies = await ada.context().cookies(`${publicUrl}/v1/sso/finish`);
    expect(cookies).toMatchObject([
      { name: 'pgmuster_session', secure: true, httpOnly: true, sameSite: 'Strict' },
    ]);
    expect(Math.round((cookies[0].expires - Date.now() / 1000) / 3600)).toBe(2);
  });

  it('follows a workflow live, and names the person in it and in the audit log', async () => {
    // With the agent held, the stream is open before the first step. Only the stream carries the log.
    agent.process.kill('SIGSTOP');
    await press(ada, 'Back up now');
    const opened = ada.waitForResponse(/\/events$/);
    await press(ada, 'Start the backup');
    expect((await opened).headers()['content-type']).toBe('text/event-stream');
    agent.process.kill('SIGCONT');
    await ada.locator('.log li').first().waitFor();
    await ada.getByRole('status').getByText('succeeded').waitFor();

    expect(await listWorkflows(fleet, 'kind=backup')).toMatchObject([
      { startedBy: 'sso:ada@example.com' },
    ]);
    expect((await audit()).slice(0, 2)).toMatchObject([
      { actor: 'sso:ada@example.com', path: '/v1/clusters/shop/backups', address: CLIENT_ADDRESS },
      { sentence: 'sso:ada@example.com signed in by single sign-on.', body: { subject: 'ada' } },
    ]);
  });

  it('takes a change by cookie only from the public address', async () => {
    const [{ name, value }] = await ada.context().cookies(publicUrl);
    const post = async (path: string, origin: string) => {
      const headers = { cookie: `${name}=${value}`, origin };
      return (await fetch(fleet.url + path, { method: 'POST', headers })).status;
    };
    const drill = '/v1/clusters/none/drills';
    expect([
      await post(drill, publicUrl),
      await post(drill, 'https://pgmuster.test:1'),
      await post(drill, publicUrl.replace('https', 'http')),
      await post('/v1/sso/start', fleet.url),
    ]).toEqual([404, 403, 403, 403]);
  });

  it("never joins one group's role with another's clusters", async () => {
    const bob = await signIn('bob');
    await bob.getByRole('link', { name: 'trial', exact: true }).waitFor();
    const restoreShop = () => statusOf(bob, 'POST', '/v1/clusters/shop/restores', { dryRun: true });
    expect(await restoreShop()).toBe(404);
    expect(await statusOf(bob, 'PUT', '/v1/session/group', { group: '/staff/dba' })).toBe(403);

    await bob.getByLabel('Act as').selectOption('viewer of all clusters');
    await bob.getByRole('link', { name: 'shop', exact: true }).waitFor();
    expect(await restoreShop()).toBe(403);
    expect(await bob.locator(':focus').getAttribute('aria-label')).toBe('Act as');
    await inspect(bob, 'act-as');

    await fleet.command('groups', 'remove', 'staff').succeeded();
    expect(await statusOf(bob, 'GET', '/v1/clusters/shop')).toBe(404);
    await bob.getByRole('link', { name: 'shop', exact: true }).waitFor({ state: 'detached' });

    await admin.getByRole('cell', { name: 'staff, testers' }).waitFor();
    await inspect(admin, 'access-people');
    await press(admin, 'Sign out sso:bob@example.com');
    await signedOut(bob);
    await bob.close();
  });

  it('turns away a person without a role, and says what to ask for', async () => {
    const eve = await signIn('eve');
    await see(eve, 'No group of sso:eve@example.com has a role in pgmuster.');
    await see(eve, 'They are <b>sales</b>.');
    expect(await statusOf(eve, 'GET', '/v1/clusters')).toBe(401);
    expect((await audit())[0]).toMatchObject({ actor: 'sso:eve@example.com', status: 403 });
    await inspect(eve, 'no-role');

    await press(eve, 'As someone else');
    await eve.getByLabel('User').waitFor();
    await eve.close();
  });

  it("refuses the provider's no, an answer for another browser, and one with another nonce", async () => {
    const page = await browser.newPage();
    await page.goto('/');
    await press(page, 'Use single sign-on');
    await press(page, 'Deny');
    await see(page, 'The provider has not signed you in: the user said no.');

    // One browser begins, and another comes back with the answer.
    const start = () =>
      page.evaluate<string>(
        `fetch('/v1/sso/start', { method: 'POST' }).then((r) => r.json()).then((r) => r.url)`,
      );
    const other = await browser.newPage();
    await other.goto(await start());
    await other.getByLabel('User').fill('ada');
    await press(other, 'Continue');
    await see(other, 'This sign-in has run out, or began in another browser.');
    await other.close();

    await page.goto((await start()).replace('nonce=', 'nonce=x'));
    await page.getByLabel('User').fill('ada');
    await press(page, 'Continue');
    await see(page, /has not signed you in: .*nonce/);
    expect(await statusOf(page, 'GET', '/v1/clusters')).toBe(401);
    await page.close();
  });

  it('keeps sessions and tokens going while the provider is away', async () => {
    provider.stop();
    await ada.goto('/access');
    await ada.getByRole('table', { name: 'People' }).waitFor();
    expect(await fleet.command('people').succeeded()).toMatch(
      /^sso:ada@example.com +1 .*\/staff\/dba, staff$/m,
    );
    expect(JSON.stringify(await audit()) + fleet.server!.stderr).not.toMatch(/a secret|code=/);
  });

  it('takes a sign-in link in a tab that has the dashboard, and tells the other tabs', async () => {
    const opening = admin.waitForEvent('popup');
    await admin.evaluate(`void open('/access')`);
    const otherTab = await opening;
    await otherTab.getByRole('table', { name: 'Tokens' }).waitFor();

    await admin.goto('/access#token=wrong');
    await see(
      admin,
      /That sign-in has failed: the token is not valid\. You are still signed in as admin/,
    );
    expect(admin.url()).toBe(`${publicUrl}/access`);
    await inspect(admin, 'bad-link');

    await admin.goto(`/access#token=${await newToken('screen', 'viewer')}`);
    for (const tab of [admin, otherTab]) await see(tab, /are for admins of the whole fleet/);
    expect(admin.url()).toBe(`${publicUrl}/access`);
    expect(await admin.getByText('That sign-in has failed').count()).toBe(0);
    await otherTab.close();

    await press(admin, 'Sign out');
    await signedOut(admin);
    await admin.goto(`/access#token=${fleet.token}`);
    await admin.getByRole('table', { name: 'Tokens' }).waitFor();
  });

  it("asks at a terminal before the last admin's token is revoked", async () => {
    const env = {
      ...cleanEnvironment(),
      EXECUTABLE: inject('executable'),
      SHELL: '/bin/sh',
      PGMUSTER_URL: fleet.url,
      PGMUSTER_TOKEN: fleet.token,
    };
    const command = ['-qec', '"$EXECUTABLE" fleet tokens revoke admin', '/dev/null'];
    const terminal = sandbox.use(new Child('script', command, { env, stdio: 'pipe' }));
    await terminal.printed(/last token of an admin[^]*type its name/);
    terminal.process.stdin!.write('\r');
    expect((await terminal.ended).code).not.toBe(0);
    expect((await fleet.request('GET', '/v1/tokens')).status).toBe(200);
  });

  it("guards the last admin's token on the page, and then the last admin group", async () => {
    await press(admin, 'Revoke admin');
    await see(admin, 'This is the last token of an admin of the whole fleet.');
    await see(admin, 'You are signed in with it, and will be signed out.');
    expect(await admin.getByRole('button', { name: 'Revoke the token' }).isDisabled()).toBe(true);
    await inspect(admin, 'last-admin');
    await admin.getByLabel('Type admin to revoke it').fill('admin');
    await press(admin, 'Revoke the token');
    await signedOut(admin);

    await press(ada, 'Remove /staff/dba');
    await see(ada, 'Your own role comes from this group');
    await press(ada, 'Remove the group');
    await see(ada, 'That would leave no admin of the whole fleet.');
    await inspect(ada, 'last-group');
    await press(ada, 'Close');
  });

  it('lets a script revoke the last one as before, with a warning', async () => {
    await press(ada, 'New token');
    await ada.getByLabel('Name').fill('spare');
    await ada.getByLabel('Role').selectOption('admin');
    await press(ada, 'Make the token');
    const token = await ada.getByLabel('Token', { exact: true }).inputValue();
    Object.assign(fleet, { token });

    const { code, stderr } = await fleet.command('tokens', 'revoke', 'spare').ended;
    expect([code, stderr]).toEqual([
      0,
      expect.stringMatching(/no token of an admin .* PGMUSTER_ADMIN_TOKEN/),
    ]);
    expect((await fleet.request('GET', '/v1/tokens')).status).toBe(401);
  });
});
