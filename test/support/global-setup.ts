import { execFileSync } from 'node:child_process';
import { existsSync, readFileSync, readdirSync } from 'node:fs';
import { cp, readFile, statfs } from 'node:fs/promises';
import { freemem } from 'node:os';
import { delimiter, join, relative } from 'node:path';

import type { TestProject } from 'vitest/node';

import { EXECUTABLE, PACKAGE_ROOT } from '#common/installation';
import { embeddedBinaries } from '#postgres/embedded';
import { runProgram } from '#postgres/pg-ctl';

import { initdb } from '../../sandbox/cluster.js';
import { Sandbox } from '../../sandbox/sandbox.js';

/** Each is the path of a program or a folder of programs, or undefined when it is not here. */
interface OptionalParts {
  redis: string | undefined;
  browser: string | undefined;
  debianBin: string | undefined;
  mount: string | undefined;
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

async function canMount(sandbox: Sandbox) {
  const point = await sandbox.directory('mount-probe');
  try {
    execFileSync('mount', ['-t', 'tmpfs', '-o', 'size=1m', 'tmpfs', point], { stdio: 'ignore' });
    execFileSync('umount', [point]);
    return onPath('mount');
  } catch {
    return undefined;
  }
}

/** Tests kill processes, never the machine, so what they sync to need not be a disk. */
async function roomyMemoryDisk() {
  const space = await statfs('/dev/shm').catch(() => undefined);
  const runsPrograms =
    space && !/ \/dev\/shm .*noexec/.test(await readFile('/proc/mounts', 'utf8'));
  return runsPrograms && Math.min(space.bavail * space.bsize, freemem()) > 10e9
    ? '/dev/shm'
    : undefined;
}

function withDependencies(name: string) {
  const folders = new Set([`node_modules/${name}`]);
  for (const folder of folders) {
    const manifest = JSON.parse(readFileSync(join(PACKAGE_ROOT, folder, 'package.json'), 'utf8'));
    for (const dependency of Object.keys(manifest.dependencies ?? {})) {
      const places = [folder, '.'].map((parent) => join(parent, 'node_modules', dependency));
      folders.add(places.find((place) => existsSync(join(PACKAGE_ROOT, place)))!);
    }
  }
  return folders;
}

/** archive_command runs as the server's user, who cannot enter a checkout under a 0700 folder. */
async function executableFor(sandbox: Sandbox) {
  if (await runProgram(EXECUTABLE, ['--version'], sandbox).catch(() => false)) return EXECUTABLE;

  const copy = sandbox.path('pgmuster');
  const node = relative(PACKAGE_ROOT, process.execPath);
  for (const path of [
    'bin',
    'dist/bundle',
    'dist/pages.wasm',
    'dist/chunks.wasm',
    'package.json',
    'node_modules/@node-rs',
    ...withDependencies('@aws-sdk/client-s3'),
    node,
  ]) {
    if (!path.startsWith('..')) {
      await cp(join(PACKAGE_ROOT, path), join(copy, path), { recursive: true });
    }
  }
  execFileSync('chmod', ['-R', 'a+rX', copy]);
  return join(copy, 'bin', 'pgmuster');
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
    mount: await canMount(sandbox),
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
