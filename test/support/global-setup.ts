import { execFileSync } from 'node:child_process';
import { existsSync, readdirSync } from 'node:fs';
import { delimiter, join } from 'node:path';

import type { TestProject } from 'vitest/node';

import { embeddedBinaries } from '#postgres/embedded';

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

export default async function setUp(project: TestProject) {
  const sandbox = await Sandbox.create();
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

  project.provide('root', sandbox.root);
  project.provide('pgBin', await embeddedBinaries(sandbox.owner, sandbox.root));
  project.provide('parts', parts);
  return () => sandbox[Symbol.asyncDispose]();
}
