import { statSync } from 'node:fs';
import { join } from 'node:path';

import { expect } from 'vitest';

import { Fleet } from '../../sandbox/fleet.js';
import { waitFor } from '../../sandbox/wait.js';
import { LONG, sweep } from '../support/every-call.js';
import { sabotage } from '../support/faults.js';
import { invitation, startFleet, startJoined } from '../support/fleet.js';
import { it, steps } from '../support/share.js';
import { Site, createTable, rowsOf, testSandbox } from '../support/site.js';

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

it("the server's backup of itself, which the next start goes on with", LONG, async () => {
  const sandbox = await testSandbox();
  const fleet = await Fleet.start(sandbox, { PGMUSTER_SELF_BACKUP_PASSPHRASE: 'a passphrase' });
  const saved = async (since: string) => {
    const { state, savedAt } = await fleet.get<{ state; savedAt }>('/v1/self-backup');
    return state === 'ok' && savedAt > since;
  };
  await fleet.send('POST', '/v1/tokens', { name: 'ci', role: 'viewer' });
  await fleet.server!.kill('SIGTERM');

  // Each round has a new place, so it is killed in the making of that, of a part, or of a copy.
  for (const nth of steps(12)) {
    const kept = { PGMUSTER_SELF_BACKUP: sandbox.path(`self-${nth}`) };
    const since = new Date().toISOString();
    const trap = sabotage(sandbox, { kind: 'kill', nth, under: kept.PGMUSTER_SELF_BACKUP });
    // The kill may come before it listens.
    await fleet.startServer({ ...kept, ...trap }).catch(() => {});
    const doomed = fleet.server!;
    await waitFor('a kill or a copy', () => !doomed.running || saved(since).catch(() => false));
    if (doomed.running) return expect(nth).toBeGreaterThan(1);
    expect(doomed.stderr, `call ${nth}`).toMatch(/^sabotaged/m);

    await fleet.startServer(kept);
    await waitFor(`a copy after call ${nth}`, () => saved(since));
    await fleet.server!.kill('SIGTERM');
    expect(await fleet.launchServer(kept, ['--recover', '--dry-run']).succeeded()).toMatch(
      /tokens: 1,.*audit: 1\n$/,
    );
  }
});
