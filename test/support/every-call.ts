import { execFileSync } from 'node:child_process';
import { existsSync, rmSync, statSync } from 'node:fs';
import { relative } from 'node:path';

import { expect } from 'vitest';

import { MINUTE } from '#common/units';

import type { Child } from '../../sandbox/child.js';
import type { Sabotage } from '../../sandbox/saboteur.js';
import { filesUnder, sabotage } from './faults.js';
import { steps } from './share.js';
import type { Site } from './site.js';

export const LONG = { timeout: 60 * MINUTE };

/** The `under` of the requests that change a bucket. */
export const REQUESTS = 'http:';

/**
 * Plays a round that kills pgmuster at its first call that writes, then one for its second, and so on
 * until a round's command gets through. A share plays one round in `stride`.
 */
export async function sweep(
  calls: Pick<Sabotage, 'under' | 'except'> & { stride?: number },
  play: (doomed: (site: Site, ...args: string[]) => Child, nth: number) => Promise<unknown>,
) {
  const { under, except, stride = 12 } = calls;
  let kills = 0;
  for (const nth of steps(stride)) {
    let child: Child | undefined;
    const doomed = (site: Site, ...args: string[]) => {
      const trap = sabotage(site.sandbox, { kind: 'kill', nth, under, except });
      const NODE_OPTIONS = `${site.env.NODE_OPTIONS ?? ''} ${trap.NODE_OPTIONS}`;
      return (child = site.start(args, { ...trap, NODE_OPTIONS }));
    };
    await play(doomed, nth).catch((error) => {
      throw new Error(`after call ${nth}: ${child?.stderr}\n${error.message}`, { cause: error });
    });

    const { code, stderr } = await child!.ended;
    if (code === 0) break;
    expect(stderr, `call ${nth}`).toMatch(/^sabotaged/m);
    kills++;
  }
  console.log(`${expect.getState().currentTestName}: killed at ${kills} calls`);
  expect(kills).toBeGreaterThan(0);
}

/** Returns the function that puts these directories back as they are now, or removes those that are not there. */
export function rewinder(...paths: string[]) {
  const copy = (from: string, to: string) => {
    rmSync(to, { recursive: true, force: true });
    if (existsSync(from)) execFileSync('cp', ['-a', from, to]);
  };
  for (const path of paths) copy(path, `${path}.pristine`);
  return () => paths.forEach((path) => copy(`${path}.pristine`, path));
}

function objectsIn(repository: string) {
  const paths = filesUnder(repository).filter((path) => !path.endsWith('.unfinished'));
  return new Set(paths.map((path) => `${relative(repository, path)} ${statSync(path).ino}`));
}

/** What has been written or removed, but for the random and the rising parts of its names. */
function changeOf(before: Set<string>, after: Set<string>) {
  return [...before.symmetricDifference(after)]
    .map((name) => name.replace(/\d{8}T\d{6}Z-\w{6}|[\dA-Fa-f-]{12,}| \d+$/g, ''))
    .sort((a, b) => a.localeCompare(b))
    .join();
}

/**
 * Sweeps a command's writes to a repository in a directory, which is put back before each round.
 * `check` runs whenever a kill leaves another set of objects than the last, and at the end.
 */
export async function atEveryCall(
  site: Site,
  args: string[],
  check: () => Promise<unknown>,
  options: { prepare?: () => Promise<unknown>; repository?: string; stride?: number } = {},
) {
  const { prepare, repository = site.repository, stride } = options;
  const rewind = rewinder(repository);
  let last = 'none yet';

  await sweep({ under: repository, stride }, async (doomed) => {
    rewind();
    await prepare?.();
    const before = objectsIn(repository);
    const { code } = await doomed(site, ...args).ended;

    const shape = changeOf(before, objectsIn(repository));
    if (shape !== last || code === 0) await check();
    last = shape;
  });
}
