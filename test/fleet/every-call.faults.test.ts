import { statSync } from 'node:fs';
import { join } from 'node:path';

import { expect } from 'vitest';

import { LONG, sweep } from '../support/every-call.js';
import { invitation, startFleet, startJoined } from '../support/fleet.js';
import { it } from '../support/share.js';
import { Site, createTable, rowsOf } from '../support/site.js';

it('join, which the same line finishes', LONG, async () => {
  const { sandbox, cluster } = await Site.create();
  await cluster.sql(createTable('t', 100));
  const fleet = await startFleet(sandbox, 'PostgreSQL');
  let [name, site] = ['', undefined as Site | undefined];

  await sweep({ under: sandbox.path('joined-') }, async (doomed, nth) => {
    name = `joined-${nth}`;
    const config = sandbox.path(`${name}.yaml`);
    site = new Site(sandbox, cluster, join(await sandbox.directory(name), 'repository'));
    const place = ['-D', cluster.pgdata, '-B', site.repository, '--config', config];
    const line = [...(await invitation(fleet, name, '--agent', name)), ...place];
    await doomed(site, ...line).ended;

    await site.start(line).succeeded();
    expect(statSync(config).mode & 0o777).toBe(0o600);
    await using _agent = await startJoined(fleet, sandbox, name);
    await fleet.run(`${name}/backups`, { mode: 'full' });
  });
  expect(await rowsOf(await site!.restoreCopy(), 't')).toBe(await rowsOf(cluster, 't'));
});
