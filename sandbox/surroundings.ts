import { existsSync, readFileSync } from 'node:fs';
import { cp, readFile, statfs } from 'node:fs/promises';
import { freemem } from 'node:os';
import { join, relative } from 'node:path';

import { EXECUTABLE, PACKAGE_ROOT } from '#common/installation';
import { runProgram } from '#postgres/server/pg-ctl';

import { Child } from './child.js';
import type { Sandbox } from './sandbox.js';

/** Tests kill processes, never the machine, so what they sync to need not be a disk. */
export async function roomyMemoryDisk(): Promise<string | undefined> {
  const space = await statfs('/dev/shm').catch(() => undefined);
  const runsPrograms =
    space && !/ \/dev\/shm .*noexec/.test(await readFile('/proc/mounts', 'utf8'));
  return runsPrograms && Math.min(space.bavail * space.bsize, freemem()) > 10e9
    ? '/dev/shm'
    : undefined;
}

export async function canMount(sandbox: Sandbox): Promise<boolean> {
  const point = await sandbox.directory('mount-probe');
  const script = 'mount -t tmpfs -o size=1m tmpfs "$0" && umount "$0"';
  return (await new Child('sh', ['-c', script, point]).ended).code === 0;
}

/** archive_command runs as the server's user, who cannot enter a checkout under a 0700 folder. */
export async function executableFor(sandbox: Sandbox): Promise<string> {
  if (await runProgram(EXECUTABLE, ['--version'], sandbox).catch(() => false)) return EXECUTABLE;

  const copy = sandbox.path('pgmuster');
  for (const path of [
    'bin',
    'dist/bundle',
    'dist/pages.wasm',
    'dist/chunks.wasm',
    'package.json',
    'node_modules/@node-rs',
    ...withDependencies(['@aws-sdk/client-s3', '@azure/storage-blob', '@azure/identity', 'pg']),
    relative(PACKAGE_ROOT, process.execPath),
  ]) {
    if (!path.startsWith('..')) {
      await cp(join(PACKAGE_ROOT, path), join(copy, path), { recursive: true });
    }
  }
  await new Child('chmod', ['-R', 'a+rX', copy]).succeeded();
  return join(copy, 'bin', 'pgmuster');
}

/** The folders, relative to `root`, of these packages and of all that they need. */
export function withDependencies(names: readonly string[], root = PACKAGE_ROOT): Set<string> {
  const folders = new Set(names.map((name) => `node_modules/${name}`));
  for (const folder of folders) {
    const text = readFileSync(join(root, folder, 'package.json'), 'utf8');
    const { dependencies = {} } = JSON.parse(text) as { dependencies?: object };
    for (const dependency of Object.keys(dependencies)) {
      const places = [folder, '.'].map((parent) => join(parent, 'node_modules', dependency));
      folders.add(places.find((place) => existsSync(join(root, place)))!);
    }
  }
  return folders;
}
