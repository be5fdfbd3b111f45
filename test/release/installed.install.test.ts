import { appendFileSync, readFileSync, realpathSync, rmSync } from 'node:fs';
import { join } from 'node:path';

import { expect, inject, it } from 'vitest';

import { PACKAGE_ROOT } from '#common/installation';

import { Child } from '../../sandbox/child.js';
import { Cluster } from '../../sandbox/cluster.js';
import { Fleet, clusterEntry } from '../../sandbox/fleet.js';
import { S3Server } from '../../sandbox/s3.js';
import { createTable, insertRows, recover, rowsOf, testSandbox } from '../support/site.js';

/** Set by scripts/try-install.sh. */
const executable = process.env.PGMUSTER_INSTALLED!;

it("runs the server, an agent, a backup and a restore as the cluster's owner, with a bare PATH", async () => {
  expect(realpathSync(executable)).not.toContain(`${PACKAGE_ROOT}/`);
  const sandbox = await testSandbox();
  const launch = (args: readonly string[], env = {}) =>
    new Child(executable, args, { ...sandbox.owner, env: { PATH: '/usr/bin:/bin', ...env } });

  const cluster = await Cluster.create(sandbox, inject('pgBin'), 'main', {
    template: inject('template'),
  });
  const repository = sandbox.path('main', 'repository');
  const paths = ['-B', repository, '-D', cluster.pgdata];
  await cluster.stop();
  await cluster.configure({ archive_command: '' });
  const lines = await launch(['init', ...paths]).succeeded();
  appendFileSync(
    join(cluster.pgdata, 'postgresql.conf'),
    lines.replace("archive_command = '", '$&env -i PATH=/nonexistent '),
  );
  await cluster.start();
  await cluster.sql(createTable('t', 1000));

  for (const name of ['api', 'agents']) await sandbox.directory(name);
  const fleet = await Fleet.start(sandbox, {}, launch);
  await fleet.startAgent('db-1', {
    clusters: { main: { ...clusterEntry(cluster, repository), arclogPath: undefined } },
  });
  await fleet.command('backup', 'main', '-b', 'full').succeeded();
  await cluster.sql(insertRows('t', 1001, 1100));
  await launch(['backup', '-b', 'incremental', ...paths, ...cluster.connectionArgs]).succeeded();
  const rows = await rowsOf(cluster, 't');

  for (const page of ['/', '/docs', '/queues']) {
    expect((await fleet.request('GET', page)).status, page).toBe(200);
  }
  const script = /src="(\/assets\/[^"]+)"/.exec(await (await fetch(fleet.url)).text())![1];
  expect((await fetch(fleet.url + script)).status).toBe(200);

  await fleet.command('restore', 'main', '--start', '--confirm', 'main').succeeded();
  expect(await rowsOf(cluster, 't')).toBe(rows);

  await cluster.stop('immediate');
  rmSync(cluster.pgdata, { recursive: true });
  await launch(['restore', ...paths], { PATH: '/nonexistent' }).succeeded();
  expect(readFileSync(join(cluster.pgdata, 'pg_rman_recovery.conf'), 'utf8')).toContain(
    'archive-get',
  );
  expect(await rowsOf(await recover(cluster), 't')).toBe(rows);

  const s3 = await S3Server.start(sandbox);
  await launch(['init', '-B', s3.address('main'), '-D', cluster.pgdata], s3.env).succeeded();
  expect(await s3.keys()).toContain('main/repository.json');
});
