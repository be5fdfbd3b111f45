import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';

import { describe, expect, it } from 'vitest';

import { HOUR, MIB } from '#common/units';

import { Child } from '../../sandbox/child.js';
import { ROLE_SOURCES, stsError, type RoleSource } from '../../sandbox/s3-roles.js';
import {
  cephRetention,
  configured,
  fickleParts,
  isPart,
  leastPermissions,
  type BucketSettings,
} from '../../sandbox/s3-ways.js';
import { s3Error, type Fault } from '../../sandbox/s3.js';
import { waitFor } from '../../sandbox/wait.js';
import { grow, restoredRows } from '../support/mirror.js';
import { pushAsTold, roleBucket, s3Store, sometimes, storeIn } from '../support/s3.js';
import { Site, rowsOf, testSandbox } from '../support/site.js';
import { storeContract } from '../support/store-contract.js';

const TEXT = Buffer.from('text');

async function roleStore(source: RoleSource, ...ways: Fault[]) {
  const bucket = await roleBucket(await testSandbox(), source, ...ways);
  const said: string[] = [];
  const log = (_, line: string) => {
    said.push(line);
    bucket.roles.trouble = undefined;
  };
  const store = storeIn(bucket, { limit: HOUR, signal: new AbortController().signal, log });
  return { ...bucket, store, said };
}

/** Of each part's tries, the first lands last and the second fails. */
function unluckyParts() {
  const tries = new Map<unknown, number>();
  return fickleParts(({ headers }) => {
    const before = tries.get(headers['content-md5']) ?? 0;
    tries.set(headers['content-md5'], before + 1);
    return (['lands last', 'fails'] as const)[before];
  });
}

describe("the contract, with a role's keys that expire, the least permissions and fickle parts", () => {
  storeContract(async () => {
    const { server, roles, store } = await roleStore(
      'web identity',
      leastPermissions,
      unluckyParts(),
    );
    server.fault = (call, pass) => {
      if (server.calls.length % 400 === 2) roles.expire();
      return pass(call);
    };
    return store;
  });
});

describe('the contract, with a credentials service that is away at first, in a suspended bucket of Ceph', () => {
  storeContract(async () => {
    const settings = { versioning: 'Suspended', oldVersionClass: 'DEEP_ARCHIVE' } as const;
    const { roles, store } = await roleStore('profile', configured(settings), cephRetention);
    roles.trouble = stsError(503, 'ServiceUnavailable');
    void waitFor('a request to be turned away', () => roles.turnedAway > 0).then(
      () => (roles.trouble = undefined),
    );
    return store;
  });
});

it.each(ROLE_SOURCES)('renews a key from a %s once, and waits for its service', async (source) => {
  const { server, roles, store, said } = await roleStore(source);
  roles.trouble = { status: 200, cutAfter: 0 };
  await store.put('k', TEXT);
  expect(said[0]).toMatch(/^waiting for the repository.*credentials service/);

  roles.expire();
  expect(await Promise.all([store.get('k'), store.get('k')])).toEqual([TEXT, TEXT]);

  server.fault = () => s3Error(403, 'AccessDenied');
  const before = roles.sessions.length;
  server.calls.length = 0;
  await expect(store.get('k')).rejects.toMatchObject({ code: 'PERMISSION_DENIED' });
  expect([roles.sessions.length - before, server.calls.length]).toEqual(
    source === 'container' ? [0, 1] : [1, 2],
  );
});

it('waits when a key expires while STS is away, and fails at once when STS refuses', async () => {
  const { roles, store } = await roleStore('web identity');
  roles.trouble = stsError(400, 'InvalidIdentityToken');
  await expect(store.get('k')).rejects.toMatchObject({
    code: 'PERMISSION_DENIED',
    hint: expect.stringContaining('trust policy'),
  });

  const other = await roleStore('web identity');
  await other.store.put('k', TEXT);
  other.roles.expire();
  other.roles.trouble = stsError(400, 'IDPCommunicationError');
  expect(await other.store.get('k')).toEqual(TEXT);
  expect(other.said[0]).toContain('credentials service');
});

it('gives a slow part no second try beside it, as a slow read gets', async () => {
  const { server, store } = await s3Store();
  server.ways.push(fickleParts(() => undefined));
  await store.put('slow', TEXT);
  // The part is held until a read that began after it has had its second try.
  const held = Promise.withResolvers<void>();
  const slowRead = sometimes(
    ({ key }) => key.endsWith('slow'),
    () => new Promise(() => {}),
  );
  const slowPart = sometimes(isPart, async (call, pass) => {
    await store.get('slow').then(() => held.resolve(), held.reject);
    return pass(call);
  });
  server.ways.unshift(slowRead, slowPart);

  const data = randomBytes(9 * MIB);
  await using writer = await store.openWriter('p/large');
  await writer.append(data);
  await Promise.all([writer.commit(), held.promise]);

  const numbers = server.calls.filter(isPart).map(({ query }) => query.get('partNumber'));
  expect(numbers.map(Number).sort((a, b) => a - b)).toEqual([1, 2]);
  expect((await store.get('p/large'))!.equals(data)).toBe(true);
});

it('stores nothing if the bucket has lost a part', async () => {
  const { server, store } = await s3Store();
  server.ways.push(fickleParts(() => undefined));
  server.fault = sometimes(isPart, () => ({ status: 200, headers: { etag: '"lost"' } }));
  await using writer = await store.openWriter('p/large');
  await writer.append(randomBytes(9 * MIB));
  await expect(writer.commit()).rejects.toMatchObject({ facts: { reason: 'InvalidPart' } });
  expect(await store.stat('p/large')).toBeUndefined();
});

it("takes Ceph's answer for no lock, and names what a KMS key needs", async () => {
  const { server, store } = await s3Store();
  server.ways.push(cephRetention);
  await store.put('k', TEXT);
  expect(await store.capabilities.versioning!.lockedUntil('k')).toBeUndefined();

  server.fault = () => ({
    status: 403,
    body: '<Error><Code>AccessDenied</Code><Message>not authorized to perform: kms:Decrypt</Message></Error>',
  });
  await expect(store.get('k')).rejects.toMatchObject({
    hint: expect.stringContaining('kms:Decrypt and kms:GenerateDataKey'),
  });
});

it("protects a cluster with a role under the manual's policy, and says what --as-of cannot read", async () => {
  const sandbox = await testSandbox();
  const { server, roles, env, address } = await roleBucket(
    sandbox,
    'web identity',
    leastPermissions,
  );
  const more = { AWS_USE_FIPS_ENDPOINT: 'false', AWS_USE_DUALSTACK_ENDPOINT: 'false' };
  const site = await Site.create({
    sandbox,
    repository: address('shop'),
    env: { ...env, ...more },
  });

  // The server has none of the variables, so its command must carry them all.
  const push = await pushAsTold(site);
  for (const [name, value] of Object.entries({ ...env, ...more })) {
    expect(push.replaceAll("'", '')).toContain(`${name}=${value}`);
  }
  await grow(site, 'full');
  await site.json('check');
  expect(await restoredRows(site)).toBe(await rowsOf(site.cluster, 't'));
  expect(new Set(roles.sessions)).toEqual(new Set(['db-1']));

  server.fault = (call, pass) =>
    call.method === 'PUT' ? s3Error(403, 'AccessDenied') : pass(call);
  await site.refuses(['backup', '-b', 'full'], 'PERMISSION_DENIED', 10);
  server.fault = undefined;

  const segment = await site.archiveWal();
  roles.trouble = { status: 503 };
  const fetched = sandbox.path('main', 'fetched');
  const get = sandbox.use(
    Child.pgmuster(
      ['archive-get', '-B', site.repository, segment, fetched],
      roles.env('container'),
    ),
  );
  await get.printed(/waiting for the repository/);
  roles.trouble = undefined;
  await get.succeeded();
  expect(readFileSync(fetched)).toHaveLength(MIB);

  const settings: BucketSettings = { versioning: 'Enabled', oldVersionClass: 'GLACIER_IR' };
  server.ways.splice(1, 1, configured(settings));
  const bucket = async () => (await site.json('check')).find(({ name }) => name === 'bucket');
  expect(await bucket()).toMatchObject({ status: 'ok' });
  Object.assign(settings, { versioning: 'Suspended', oldVersionClass: 'DEEP_ARCHIVE' });
  expect(await bucket()).toMatchObject({
    status: 'warning',
    message: expect.stringMatching(
      /suspended, so --as-of cannot read.*DEEP_ARCHIVE after 1 day\(s\), where --as-of cannot read/,
    ),
  });
});
