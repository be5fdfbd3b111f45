import { globSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { expect, inject, it } from 'vitest';

import { PACKAGE_ROOT } from '#common/installation';

import { Child } from '../../sandbox/child.js';
import { SITUATIONS } from '../../torture/situations.js';
import { testSandbox } from '../support/site.js';

async function torture(...args: string[]) {
  const main = join(PACKAGE_ROOT, 'dist/torture/main.js');
  return (await testSandbox()).use(new Child(process.execPath, [main, ...args])).ended;
}

it('finds nothing in a life with one of each situation', { timeout: 900_000 }, async () => {
  const tour = ['--seed=1', '--restores=1', '--situation=each', '--setting=plain'];
  const { code, stdout, stderr } = await torture(...tour);
  expect(code, stderr).toBe(0);
  for (const [name, { needs }] of Object.entries(SITUATIONS)) {
    if (!needs?.setting && !needs?.upgrades) expect(stdout).toContain(`situation: ${name}: 1\n`);
  }
});

it.skipIf(!inject('parts').debianBin)(
  'finds nothing in a remote life with an upgrade that is taken back',
  { timeout: 400_000 },
  async () => {
    const life = ['--seed=1', '--restores=1', '--episodes=1', '--setting=remote'];
    const { code, stdout, stderr } = await torture(...life, '--with=upgrade-taken-back');
    expect(code, stderr).toBe(0);
    expect(stdout).toMatch(/^restores of another generation: [1-9]/m);
  },
);

it('has breakages that all still apply', async () => {
  const patches = globSync('torture/breakages/*.patch', { cwd: PACKAGE_ROOT });
  expect(patches.length).toBeGreaterThanOrEqual(12);
  for (const patch of patches) {
    await new Child('git', ['apply', '--check', patch], { cwd: PACKAGE_ROOT }).succeeded();
  }
});

it('finds a restore that reports success and stops short of its target', async () => {
  const broken = (await testSandbox()).path('broken-pgmuster');
  const script = `#!/bin/sh
    if [ "$1" = restore ]; then
      for argument; do
        shift
        case $argument in
        --recovery-target-timeline=* | --recovery-target-action=*) ;;
        --recovery-target-*) argument=--recovery-target=immediate ;;
        esac
        set -- "$@" "$argument"
      done
    fi
    exec "${inject('executable')}" "$@"`;
  writeFileSync(broken, script, { mode: 0o755 });

  const { code, stderr } = await torture(
    '--seed=1',
    '--restores=12',
    '--setting=plain',
    '--situation=copies',
    `--executable=${broken}`,
  );
  expect(stderr).toMatch(/The campaign failed: FINDING: WRONG ROWS\n.*: expected .*, found /);
  expect(code).toBe(1);
});
