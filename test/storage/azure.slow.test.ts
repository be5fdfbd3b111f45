import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';

import { expect, inject, it, onTestFinished } from 'vitest';

import { azureError, type AzureServer } from '../../sandbox/azure.js';
import { Child, cleanEnvironment } from '../../sandbox/child.js';
import { sharedAzurite } from '../support/azure.js';
import { pushAsTold, sometimes } from '../support/s3.js';
import { Site, createTable, expectError, insertRows, recover, rowsOf } from '../support/site.js';

const container = sharedAzurite();

/** Stands in for a virtual machine's metadata service. It gives the `statuses` first; 0 is silence. */
async function tokenService(...statuses: number[]) {
  const asked: URL[] = [];
  const service = createServer((incoming, outgoing) => {
    asked.push(new URL(incoming.url!, 'http://127.0.0.1'));
    const status = statuses.shift() ?? 200;
    if (status === 0) return;

    const now = Math.floor(Date.now() / 1000);
    const resource = asked.at(-1)!.searchParams.get('resource');
    const times = { iat: now - 60, nbf: now - 60, exp: now + 86_400 };
    const access_token = [
      { alg: 'none' },
      { ...times, aud: resource, iss: 'https://sts.windows.net/t/' },
      'tell-tale',
    ]
      .map((part) => Buffer.from(JSON.stringify(part)).toString('base64url'))
      .join('.');
    const body =
      status === 200
        ? { access_token, resource, expires_on: String(times.exp), token_type: 'Bearer' }
        : { error: 'invalid_request', error_description: 'Identity not found' };
    outgoing.writeHead(status, { 'content-type': 'application/json' }).end(JSON.stringify(body));
  });
  await once(service.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => service.close().closeAllConnections());
  const { port } = service.address() as AddressInfo;
  return { asked, env: { AZURE_POD_IDENTITY_AUTHORITY_HOST: `http://127.0.0.1:${port}` } };
}

const WAYS_IN = {
  'a key': async (server: AzureServer) => ({ env: server.env, signed: /^SharedKey / }),
  'a SAS': async (server: AzureServer) => {
    writeFileSync(server.credentialsFile, server.sas());
    return { env: server.env, signed: /^$/ };
  },
  "the host's identity": async () => ({ env: (await tokenService()).env, signed: /^Bearer / }),
};

it.each(Object.entries(WAYS_IN))(
  'with %s, restores a chain and recovers to a point in time through archive-get',
  async (_, wayIn) => {
    const server = await container();
    const { env, signed } = await wayIn(server);
    const site = await Site.create({ repository: server.address('shop'), env });
    const push = await pushAsTold(site);
    await site.sql(createTable('t', 2000));
    // A file that makes the pack longer than one block.
    const noise = randomBytes(9_000_000);
    writeFileSync(join(site.cluster.pgdata, 'noise'), noise);
    await site.backUp('full');
    await site.sql(insertRows('t', 2001, 2100));
    await site.backUp('incremental');

    await site.sql('DELETE FROM t WHERE id < 500');
    const [time, expected] = [await site.cluster.now(), await rowsOf(site.cluster, 't')];
    await site.sql('DROP TABLE t');
    const last = await site.archiveWal();
    await site.destroy();

    // A restore writes archive-get into the settings only if the server's user can run its program.
    const copy = await site.beside();
    const target = [`--recovery-target-time=${time}`, '--recovery-target-action=promote'];
    await new Child(inject('executable'), ['restore', '-D', copy.pgdata, ...target], {
      env: { ...cleanEnvironment(), ...site.env },
    }).succeeded();
    await copy.configure({ archive_mode: 'off' });
    const settings = readFileSync(join(copy.pgdata, 'pg_rman_recovery.conf'), 'utf8');
    expect(settings).toMatch(/restore_command = .*archive-get.*azure:/);
    expect(push + settings).not.toContain(server.azurite.key);
    expect(push + settings).not.toContain('sig=');

    // Without what the restore has fetched ahead, the server must ask the container.
    rmSync(join(copy.pgdata, 'pg_wal', 'pgmuster_spool'), { recursive: true, force: true });
    const before = server.calls.length;
    expect(await rowsOf(await recover(copy), 't')).toBe(expected);
    expect(server.calls.slice(before).some(({ key }) => key.endsWith(last))).toBe(true);
    expect(readFileSync(join(copy.pgdata, 'noise')).equals(noise)).toBe(true);
    expect(
      server.calls.filter(({ headers }) => !signed.test(String(headers.authorization ?? ''))),
    ).toEqual([]);
  },
);

it('survives a killed upload and a flaky store, applies retention, and sees what a lifecycle rule has removed', async () => {
  const server = await container();
  const { AZURE_STORAGE_CREDENTIALS_FILE: _, ...others } = server.env;
  const env = {
    ...others,
    AZURE_STORAGE_SAS_TOKEN: server.sas(),
    PGMUSTER_PASSPHRASE: 'horse shoe',
  };
  const site = await Site.create({ repository: server.address('shop'), env, init: ['--encrypt'] });
  await site.sql(createTable('t', 2000));
  writeFileSync(join(site.cluster.pgdata, 'noise'), randomBytes(9_000_000));

  const killed = site.start(['backup', '-b', 'full']);
  server.fault = sometimes(
    ({ query }) => query.get('comp') === 'blocklist',
    async () => (await killed.kill(), { status: 201, cutAfter: 0 }),
  );
  expect((await killed.ended).code).toBeNull();
  expect(await server.keys('uncommittedblobs')).not.toEqual(await server.keys());

  let count = 0;
  server.fault = async (call, pass) => {
    if (++count % 11 === 0) return azureError(503, 'ServerBusy');
    return count % 17 === 0 ? { ...(await pass(call)), cutAfter: 0 } : pass(call);
  };
  const first = await site.backUp('full');
  server.fault = undefined;
  await site.sql(insertRows('t', 2001, 2010));
  const second = await site.backUp('full');
  await site.backUp('incremental', '--keep-data-generations=1');
  const keys = await server.keys('uncommittedblobs');
  expect(keys).toEqual(await server.keys());
  expect(keys.filter((key) => key.includes(`backups/${first.id}/`))).toEqual([]);
  expect(await rowsOf(await site.restoreCopy(), 't')).toBe(await rowsOf(site.cluster, 't'));

  // A recovery must not take an outage for the end of WAL.
  const fetch = ['archive-get', '0000000100000000000000FF', site.sandbox.path('fetched')];
  expect((await site.run(...fetch)).code).toBe(1);
  server.fault = () => azureError(503, 'ServerBusy');
  expectError(await site.run(...fetch, '--storage-timeout=1s'), 'STORAGE_UNAVAILABLE', 126);
  server.fault = () => azureError(404, 'ContainerNotFound');
  expectError(await site.run(...fetch), 'REPOSITORY_NOT_FOUND', 126);
  server.fault = undefined;

  await server.direct(
    'DELETE',
    keys.find((key) => key.includes(second.id) && key.endsWith('.pack'))!,
  );
  expect(await site.refuses(['validate', '--recheck'], 'BACKUP_CORRUPT', 22)).toMatch(
    /\.pack" is missing/,
  );
});

it('asks for the token of the chosen identity, and again while the token service is busy', async () => {
  const [server, { env, asked }] = [await container(), await tokenService(429, 500)];
  const show = Child.pgmuster(['show', '-B', server.address('none')], {
    ...env,
    AZURE_CLIENT_ID: 'chosen',
  });
  expect((await show.ended).stderr).toContain('[REPOSITORY_NOT_FOUND]');
  expect(asked.length).toBeGreaterThan(2);
  expect(asked[0].searchParams.get('client_id')).toBe('chosen');
});

it.each([
  ['has no identity', 400],
  ['is silent', 0],
])('names the other ways in when the token service %s', async (_, status) => {
  const [server, { env }] = [await container(), await tokenService(...Array(20).fill(status))];
  const { stderr } = await Child.pgmuster(['show', '-B', server.address('none')], env).ended;
  expect(stderr).toMatch(
    /no token for the host's identity[^]*PERMISSION_DENIED[^]*AZURE_STORAGE_CREDENTIALS_FILE/,
  );
  expect(server.calls).toEqual([]);
});

it('refuses an address with a SAS in it, and does not repeat that', async () => {
  const server = await container();
  const outcome = await Child.pgmuster(
    ['show', '-B', `${server.address('shop')}&sig=tell-tale`],
    server.env,
  ).ended;
  expectError(outcome, 'INVALID_ARGUMENT', 12);
  expect(outcome.stderr).not.toContain('tell-tale');
});
