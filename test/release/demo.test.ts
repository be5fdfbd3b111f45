import { execFileSync } from 'node:child_process';
import { readdirSync } from 'node:fs';
import { join } from 'node:path';

import { expect, it } from 'vitest';

import { PACKAGE_ROOT } from '#common/installation';

import { Child, cleanEnvironment } from '../../sandbox/child.js';
import { testSandbox } from '../support/site.js';

it('runs the demo to its end without a terminal, and leaves no process or file behind', async () => {
  const sandbox = await testSandbox();
  const env = { ...cleanEnvironment(), TMPDIR: sandbox.root };
  const demo = sandbox.use(
    new Child(process.execPath, [join(PACKAGE_ROOT, 'dist/demo/main.js')], { env }),
  );

  expect(await demo.succeeded()).toMatch(/FULL is OK[^]*INCR is OK[^]*the rows are equal/);
  expect(readdirSync(sandbox.root)).toEqual([]);
  expect(execFileSync('ps', ['axeww'], { maxBuffer: 1 << 26 }).toString()).not.toContain(
    sandbox.root,
  );
});
