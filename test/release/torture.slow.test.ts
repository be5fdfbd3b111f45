import { writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { expect, inject, it } from 'vitest';

import { PACKAGE_ROOT } from '#common/installation';

import { Child } from '../../sandbox/child.js';
import { testSandbox } from '../support/site.js';

async function torture(...args: string[]) {
  const main = join(PACKAGE_ROOT, 'dist/torture/main.js');
  return (await testSandbox()).use(new Child(process.execPath, [main, ...args])).ended;
}

it('finds nothing in a short campaign', { timeout: 600_000 }, async () => {
  const { code, stdout, stderr } = await torture('--seed=1', '--restores=12');
  expect(code, stderr).toBe(0);
  expect(stdout).toMatch(/^restores: 1[23]$/m);
  expect(stdout).toMatch(/^faults in /m);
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

  const { code, stderr } = await torture('--seed=1', '--restores=12', `--executable=${broken}`);
  expect(stderr).toMatch(/The campaign failed: WRONG ROWS\n.*: expected .*, found /);
  expect(code).toBe(1);
});
