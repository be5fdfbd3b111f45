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

  const output = await demo.succeeded();
  expect(output).toMatch(/FULL is OK[^]*INCR is OK[^]*the rows are equal/);
  expect(output).toMatch(
    /had (\d+ rows, md5 \w+)\.\n.*without its WHERE[^]*Transaction \d+ is taken back[^]*has \1 again/,
  );
  expect(output).toContain(
    'outlet (primary on demo-2, standby on demo-3, mirror offsite, policy nightly) is healthy',
  );
  expect(output).toContain(
    'legacy (primary on demo-2) needs attention: no policy schedules its backups\n',
  );
  expect(readdirSync(sandbox.root)).toEqual([]);
  expect(execFileSync('ps', ['axeww'], { maxBuffer: 1 << 26 }).toString()).not.toContain(
    sandbox.root,
  );
});
