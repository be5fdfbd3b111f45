import { expect, inject, vi } from 'vitest';

import { EXECUTABLE } from '#common/installation';
import { quoteConfValue } from '#postgres/conf/conf-file';
import { locationAt, openStore } from '#storage/open-store';
import type { Patience } from '#storage/outage';

import { startMinio, startSeaweed } from '../../sandbox/real-stores.js';
import { S3Server, type Fault, type S3Call } from '../../sandbox/s3.js';
import { RoleService, type RoleSource } from '../../sandbox/s3-roles.js';
import type { Sandbox } from '../../sandbox/sandbox.js';
import { Site, testSandbox, type SiteOptions } from './site.js';

const { minio, seaweed } = inject('parts');

/** Tests on SeaweedFS are there only where it is installed. */
export const REAL_STORES = [
  { name: 'MinIO', isLacking: !minio, start: (sandbox: Sandbox) => startMinio(sandbox, minio!) },
  ...(seaweed
    ? [
        {
          name: 'SeaweedFS',
          isLacking: false,
          start: (sandbox: Sandbox) => startSeaweed(sandbox, seaweed),
        },
      ]
    : []),
];

/** A store of this process, which knows only the server's variables. */
export function storeIn(
  server: { env: object; address(prefix: string): string },
  patience?: Patience,
) {
  for (const name of Object.keys(process.env).filter((key) => /^AWS_|_proxy$/i.test(key))) {
    vi.stubEnv(name, undefined);
  }
  for (const [name, text] of Object.entries(server.env)) vi.stubEnv(name, text);
  return openStore(locationAt(server.address('in/here')), undefined, patience);
}

/** A server for the current test, and a store of this process in it. */
export async function s3Store(patience?: Patience) {
  const server = await S3Server.start(await testSandbox());
  return { server, store: storeIn(server, patience) };
}

/** A bucket that takes only the keys of a role, and the variables of a host that has that role. */
export async function roleBucket(sandbox: Sandbox, source: RoleSource, ...ways: Fault[]) {
  const [server, roles] = [await S3Server.start(sandbox), await RoleService.start(sandbox)];
  server.ways.push(roles.guard, ...ways);
  return { server, roles, env: roles.env(source), address: server.address.bind(server) };
}

export async function bucketSite(options: SiteOptions = {}) {
  const sandbox = options.sandbox ?? (await testSandbox());
  const server = await S3Server.start(sandbox);
  const env = { ...server.env, ...options.env };
  const site = await Site.create({ ...options, sandbox, repository: server.address('shop'), env });
  return { server, site };
}

/** Has the server push its WAL with the line that init prints, and returns that. */
export async function pushAsTold(site: Site, ...args: string[]) {
  const { settings } = await site.json('init', '--check', ...args);
  expect(settings[1]).toContain('archive-push');
  const push = /= '(.*)'$/
    .exec(settings[1])![1]
    .replaceAll("''", "'")
    .replace(EXECUTABLE, inject('executable'));
  await site.sql(
    `ALTER SYSTEM SET archive_command = E${quoteConfValue(push)}`,
    'SELECT pg_reload_conf()',
  );
  return push;
}

/** Lets `fault` have the first `times` calls that match. `left` counts down. */
export function sometimes(matches: (call: S3Call) => boolean, fault: Fault, times = 1) {
  const limited = Object.assign(
    ((call, pass) =>
      limited.left > 0 && matches(call) && limited.left--
        ? fault(call, pass)
        : pass(call)) as Fault,
    { left: times },
  );
  return limited;
}
