import { readFileSync } from 'node:fs';
import { join } from 'node:path';

import { afterAll, beforeAll, describe, expect, inject, it } from 'vitest';

import type { ClusterDto } from '#api/clusters/cluster.dto';

import { Child } from '../../sandbox/child.js';
import { Fleet } from '../../sandbox/fleet.js';
import { builtRelease } from '../../sandbox/release.js';
import { Sandbox } from '../../sandbox/sandbox.js';
import { waitFor } from '../../sandbox/wait.js';
import { inspect, openBrowser } from '../support/browser.js';
import { invitation, startJoined } from '../support/fleet.js';
import { grow, restoredRows, through } from '../support/mirror.js';
import { launcherOf } from '../support/release.js';
import { Site, expectError, rowsOf } from '../support/site.js';

// The tests are chapters of one story.
describe.skipIf(!inject('parts').browser)("a repository's format in a fleet", () => {
  let sandbox: Sandbox;
  let fleet: Fleet;
  let site: Site;
  let mirror: Site;
  let far: Child;
  let isFarOld = true;

  const formatOf = ({ repository }: Site) =>
    JSON.parse(readFileSync(join(repository, 'repository.json'), 'utf8')).body.format;
  const startFar = () => {
    const shop = { backupPath: site.repository, mirrors: { nas: mirror.repository } };
    return fleet.startAgent('far-1', { clusters: { shop } });
  };

  beforeAll(async () => {
    sandbox = await Sandbox.create(inject('root'));
    const release = launcherOf(await builtRelease(sandbox, '0.2.0'));
    fleet = await Fleet.start(sandbox, {}, (args, env) =>
      args[0] === 'agent' && isFarOld ? release(args, env) : Child.pgmuster(args, env),
    );
    site = through(await Site.create({ sandbox }), sandbox.path('shared'));
    mirror = through(site, sandbox.path('mirror'));
    far = await startFar();
  }, 300_000);
  afterAll(() => sandbox[Symbol.asyncDispose]());

  it('is what an agent of 0.2.0 reads, when a host joins beside one', async () => {
    const place = ['-D', site.cluster.pgdata, '-B', site.repository];
    const { stderr, code } = await Child.pgmuster([
      ...(await invitation(fleet, 'shop', '--agent', 'db-1')),
      ...place,
      `--config=${sandbox.path('db-1.yaml')}`,
    ]).ended;
    expect(code, stderr).toBe(0);
    expect(stderr).toContain('the repository of shop has format 1');
    expect(formatOf(site)).toBe(1);
  });

  it('stays while a member is too old, or has not said what it reads', async () => {
    const refusal = async (...args: string[]) => {
      const outcome = await fleet.command('upgrade', 'shop', ...args).ended;
      expectError(outcome, 'CONFLICT', 12);
      return outcome.stderr;
    };
    expect(await refusal()).toContain('the agent db-1 has joined, but has not yet said');

    await startJoined(fleet, sandbox, 'db-1');
    await grow(site, 'full');
    await fleet.run('shop/mirrors');
    await far.kill('SIGTERM');
    const stderr = await refusal('--dry-run');
    expect(stderr).toContain('ERROR: the agent far-1, of version 0.2.0, cannot read format 2 [');
    expect(stderr).toContain('"pgmuster fleet agents forget far-1"');
    expect([formatOf(site), formatOf(mirror)]).toEqual([1, 1]);
  });

  it("is upgraded from the cluster's page once all can read that, and the mirror follows", async () => {
    const browser = await openBrowser(sandbox, fleet.url);
    const page = await browser.newPage();
    const press = (name: string) => page.getByRole('button', { name, exact: true }).click();
    const see = (text: string | RegExp) => page.getByText(text).first().waitFor();
    await page.goto(`/#token=${fleet.token}`);
    await page.getByRole('link', { name: 'shop' }).first().click();

    await press('Upgrade the format…');
    await press('Start the dry run');
    await see(/far-1, of version 0.2.0, cannot read format 2/);
    await inspect(page, 'upgrade-refused');

    isFarOld = false;
    far = await startFar();
    await press('Start the dry run');
    await see('The repository would get format 2.');
    expect(formatOf(site)).toBe(1);

    await page.goto('/clusters/shop');
    await press('Upgrade the format…');
    await page.getByRole('checkbox', { name: /Only look/ }).uncheck();
    await press('Upgrade it');
    await see('The repository now has format 2.');
    await inspect(page, 'upgraded');

    await waitFor('the API to hear of it', async () => {
      const { repositoryFormat } = await fleet.get<ClusterDto>('/v1/clusters/shop');
      return repositoryFormat?.format === 2 && !repositoryFormat.upgradable;
    });
    const { stderr } = await fleet.command('upgrade', 'shop').ended;
    expect(stderr).toContain('already has format 2');

    await grow(site, 'incremental');
    await fleet.run('shop/mirrors');
    expect(formatOf(mirror)).toBe(2);
    expect(await restoredRows(mirror)).toBe(await rowsOf(site.cluster, 't'));
  });
});
