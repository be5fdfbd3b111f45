import { existsSync, globSync, readdirSync } from 'node:fs';
import { delimiter, join } from 'node:path';

import type { TestProject } from 'vitest/node';

import { embeddedBinaries } from '#postgres/server/embedded';
import { runProgram } from '#postgres/server/pg-ctl';

import { initdb } from '../../sandbox/cluster.js';
import { Sandbox } from '../../sandbox/sandbox.js';
import { canMount, executableFor, roomyMemoryDisk } from '../../sandbox/surroundings.js';

/** Each is the path of a program or a folder of programs, or undefined when it is not here. */
interface OptionalParts {
  redis: string | undefined;
  browser: string | undefined;
  debianBin: string | undefined;
  mount: string | undefined;
  fakeTime: string | undefined;
  zsh: string | undefined;
  fish: string | undefined;
  groff: string | undefined;
  patroni: string | undefined;
  etcd: string | undefined;
  pgbouncer: string | undefined;
  minio: string | undefined;
  rclone: string | undefined;
  seaweed: string | undefined;
}

declare module 'vitest' {
  interface ProvidedContext {
    root: string;
    pgBin: string;
    template: string;
    executable: string;
    parts: OptionalParts;
  }
}

const LABELS: Record<keyof OptionalParts, string> = {
  redis: 'Redis',
  browser: 'browser',
  debianBin: "Debian's PostgreSQL programs",
  mount: 'the right to mount a small disk',
  fakeTime: 'libfaketime',
  zsh: 'zsh',
  fish: 'fish',
  groff: 'groff',
  patroni: 'Patroni, with tini',
  etcd: 'etcd',
  pgbouncer: 'PgBouncer',
  minio: 'MinIO',
  rclone: 'rclone',
  seaweed: 'SeaweedFS',
};

function onPath(...names: string[]) {
  const folders = (process.env.PATH ?? '').split(delimiter);
  return names.flatMap((name) => folders.map((folder) => join(folder, name))).find(existsSync);
}

function debianBin() {
  const root = '/usr/lib/postgresql';
  const versions = existsSync(root) ? readdirSync(root) : [];
  return versions
    .map((version) => join(root, version, 'bin'))
    .findLast((bin) => existsSync(join(bin, 'pgbench')));
}

/** Without its template databases a cluster has a third of the files to back up and restore. */
async function smallCluster(sandbox: Sandbox, pgBin: string) {
  const pgdata = await sandbox.directory('template');
  await initdb(sandbox, pgBin, pgdata, ['--wal-segsize=1']);

  const input =
    'UPDATE pg_database SET datistemplate = false\nDROP DATABASE template0\nDROP DATABASE template1\n';
  await runProgram(join(pgBin, 'postgres'), ['--single', '-F', '-D', pgdata, 'postgres'], {
    owner: sandbox.owner,
    input,
  });
  return pgdata;
}

export default async function setUp(project: TestProject) {
  const sandbox = await Sandbox.create(await roomyMemoryDisk());
  const parts: OptionalParts = {
    redis: onPath('redis-server'),
    browser: onPath('chromium', 'chromium-browser', 'google-chrome'),
    debianBin: debianBin(),
    mount: (await canMount(sandbox)) ? onPath('mount') : undefined,
    fakeTime: globSync('/usr/lib/*/faketime/libfaketime.so.1')[0],
    zsh: onPath('zsh'),
    fish: onPath('fish'),
    groff: onPath('groff'),
    patroni: onPath('tini') && onPath('patroni'),
    etcd: onPath('etcd'),
    pgbouncer: onPath('pgbouncer') ?? globSync('/usr/sbin/pgbouncer')[0],
    minio: onPath('minio'),
    rclone: onPath('rclone'),
    seaweed: onPath('weed'),
  };

  console.log('Optional parts:');
  for (const [name, path] of Object.entries(parts)) {
    console.log(
      `  ${LABELS[name]}: ${path ? `found, ${path}` : 'not found, so its tests are skipped'}`,
    );
  }

  process.env.NODE_COMPILE_CACHE = sandbox.path('compile-cache');
  project.provide('root', sandbox.root);
  const pgBin = await embeddedBinaries(sandbox.owner, sandbox.root);
  project.provide('pgBin', pgBin);
  project.provide('template', await smallCluster(sandbox, pgBin));
  project.provide('executable', await executableFor(sandbox));
  project.provide('parts', parts);
  return () => sandbox[Symbol.asyncDispose]();
}
