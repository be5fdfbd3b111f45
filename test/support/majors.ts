import { join } from 'node:path';

import { expect, inject } from 'vitest';

import { embeddedBinaries } from '#postgres/server/embedded';

import type { Sandbox } from '../../sandbox/sandbox.js';
import { Site, testSandbox } from './site.js';
import { SUMMARIZING } from './summaries.js';

export async function programsOfMajor(sandbox: Sandbox, major: number) {
  const installed = join(
    import.meta.dirname,
    '..',
    'versions',
    'servers',
    'node_modules',
    `pg${major}`,
  );
  return major === 17
    ? inject('pgBin')
    : embeddedBinaries(sandbox.owner, inject('root'), installed);
}

export async function siteOfMajor(major: number, more = {}) {
  const sandbox = await testSandbox();
  const pgBin = await programsOfMajor(sandbox, major);
  const settings = { ...(major >= 17 && SUMMARIZING), ...more };
  const site = await Site.create({ sandbox, pgBin, initdb: ['--data-checksums'], settings });
  expect(
    await site.cluster.value(`SELECT current_setting('server_version_num')::int / 10000`),
  ).toBe(String(major));
  return site;
}
