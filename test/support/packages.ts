import { globSync, readFileSync, readdirSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { productVersion } from '#common/installation';

import type { Format } from '../../packaging/format.js';
import type { Product } from '../../packaging/products.js';
import { stage, type Tree } from '../../packaging/stage.js';
import { Child } from '../../sandbox/child.js';
import type { Sandbox } from '../../sandbox/sandbox.js';

export const VERSION = productVersion();
export const NEXT_VERSION = `${parseInt(VERSION) + 1}.0.0`;

/** Of bytes on the disk, for the package of a database host. */
export const SIZE_LIMIT = 200e6;

export const SYSTEM_PATH = '/usr/sbin:/usr/bin:/sbin:/bin';

/** One of the files that scripts/try-packages.sh has built. */
export function built(pattern: string) {
  const folder = process.env.PGMUSTER_PACKAGES;
  if (!folder) throw new Error('run these tests with "npm run test:packages"');
  const files = globSync(pattern, { cwd: folder });
  if (files.length !== 1) throw new Error(`${files.length} packages are called ${pattern}`);
  return join(folder, files[0]);
}

/** Runs one of the system's programs, and returns its output. */
export function system(program: string, ...args: string[]) {
  return new Child(program, args, { env: { PATH: SYSTEM_PATH, LC_ALL: 'C.UTF-8' } }).succeeded();
}

export async function diskUsage(...paths: string[]) {
  const lines = await system('du', '--summarize', '--total', '--block-size=1', ...paths);
  return parseInt(lines.trim().split('\n').at(-1)!);
}

/** The files of a later release. As after any real change, the bundle's parts have other names. */
export function nextRelease(sandbox: Sandbox, product: Product) {
  const tree = stage(product, NEXT_VERSION, sandbox.path(`next-${product.name}`));
  const bundle = join(tree.root, 'usr/lib', product.name, 'packaged/dist/bundle');
  for (const file of readdirSync(bundle)) {
    const path = join(bundle, file);
    const code = readFileSync(path, 'utf8');
    writeFileSync(path, code.replaceAll(/(?<=require\("\.\/)(?!main\.cjs|worker\.cjs)/g, 'next-'));
    if (!['main.cjs', 'worker.cjs'].includes(file)) renameSync(path, join(bundle, `next-${file}`));
  }
  return tree;
}

let scratches = 0;

export async function pack(sandbox: Sandbox, format: Format, tree: Tree) {
  const scratch = await sandbox.directory(`scratch-${scratches++}`);
  return format.build(tree, { revision: 1, isFast: true, output: sandbox.root, scratch });
}

export function buildsIn(home: string) {
  return readdirSync(home).filter((name) => name.startsWith('build-'));
}

/** Calls `step` again and again for as long as `work` takes, and at least once. Throws what either throws. */
export async function meanwhile<T>(step: () => Promise<unknown>, work: () => Promise<T>) {
  let isOver = false;
  const repeat = async () => {
    do await step();
    while (!isOver);
  };
  const both = [work().finally(() => (isOver = true)), repeat()] as const;
  await Promise.allSettled(both);
  return (await Promise.all(both))[0];
}
