import { hash, randomBytes } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { inspect } from 'node:util';

import { describe, expect, it } from 'vitest';

import { mapConcurrently } from '#common/concurrency';
import { HOUR, MIB } from '#common/units';
import type { ObjectStore } from '#storage/object-store';

import { azureError, type AzureServer } from '../../sandbox/azure.js';
import type { Fault, S3Call as Call } from '../../sandbox/s3.js';
import { waitFor } from '../../sandbox/wait.js';
import { azureStore, sharedAzurite } from '../support/azure.js';
import { sometimes } from '../support/s3.js';

const container = sharedAzurite();

const LARGE = randomBytes(9 * MIB);
const TEXT = Buffer.from('text');
const any = () => true;
const asks = (comp: string) => (call: Omit<Call, 'body'>) => call.query.get('comp') === comp;
const xml = (body: string) => ({
  status: 200,
  headers: { 'content-type': 'application/xml' },
  body,
});
const unheard: Fault = async (call, pass) => ({ ...(await pass(call)), cutAfter: 0 });

async function open(options?: Parameters<typeof azureStore>[1]) {
  const server = await container();
  return { server, store: azureStore(server, options) };
}

async function upload(store: ObjectStore) {
  await using writer = await store.openWriter('p/large');
  await writer.append(LARGE);
  await writer.commit();
}

function patience(limit: number) {
  const [said, stop] = [[] as string[], new AbortController()];
  return { limit, said, stop, signal: stop.signal, log: (_, line: string) => said.push(line) };
}

describe('writing', () => {
  it('does not take a 201 without an ETag for a stored blob', async () => {
    const { server, store } = await open();
    server.fault = sometimes(asks('blocklist'), () => ({ status: 201 }));
    await upload(store);
    server.fault = sometimes(any, () => ({ status: 201 }));
    await store.put('p/small', TEXT);
    expect((await store.get('p/large'))!.equals(LARGE)).toBe(true);
    expect(await store.get('p/small')).toEqual(TEXT);
  });

  it('shows nothing of an upload that never completes, and deletes its blocks with the prefix', async () => {
    const { server, store } = await open();
    server.fault = sometimes(asks('blocklist'), () => azureError(500, 'InternalError'), Infinity);
    await expect(upload(store)).rejects.toMatchObject({ code: 'STORAGE_UNAVAILABLE' });
    expect([await store.list('p/'), await store.stat('p/large')]).toEqual([[], undefined]);
    expect(await server.keys('uncommittedblobs')).toEqual(['in/here/p/large']);

    await store.deletePrefix('p/');
    expect(await server.keys('uncommittedblobs')).toEqual([]);
  });

  it('knows a write that succeeded unheard for its own', async () => {
    const { server, store } = await open();
    server.fault = sometimes(asks('blocklist'), unheard);
    await upload(store);
    expect((await store.get('p/large'))!.equals(LARGE)).toBe(true);
    server.fault = sometimes(any, unheard);
    expect(await store.create('lease', Buffer.from('mine'))).toBe(true);
    server.fault = sometimes(any, unheard);
    expect(await store.create('lease', Buffer.from('a rival'))).toBe(false);
  });

  it("never mixes two writers' blocks in one blob", async () => {
    const { server, store } = await open();
    let staged = 0;
    server.fault = async (call, pass) => {
      const reply = await pass(call);
      if (asks('block')(call)) staged++;
      return reply;
    };
    await using winner = await store.openWriter('p/large');
    await using loser = await store.openWriter('p/large');
    await winner.append(LARGE);
    await waitFor("the winner's first block", () => staged >= 1);
    await loser.append(randomBytes(9 * MIB));
    await waitFor("the loser's first block", () => staged >= 2);

    await winner.commit();
    await expect(loser.commit()).rejects.toMatchObject({ code: 'IO_ERROR' });
    expect((await store.get('p/large'))!.equals(LARGE)).toBe(true);
  });

  it('sends again a body that has changed on the way', async () => {
    const { server, store } = await open();
    server.fault = (call, pass) =>
      call.body.length > 0 &&
      !asks('blocklist')(call) &&
      call.headers['content-md5'] !== hash('md5', call.body, 'base64')
        ? azureError(400, 'MissingRequiredHeader')
        : pass(call);
    await upload(store);
    await store.create('p/small', TEXT);

    server.fault = sometimes(any, (call, pass) => pass({ ...call, body: Buffer.from('rot!') }));
    await store.put('p/sound', TEXT);
    expect(await store.get('p/sound')).toEqual(TEXT);
  });

  it('makes a writer wait while six blocks are under way', async () => {
    const { server, store } = await open();
    const gate = Promise.withResolvers<void>();
    server.fault = async () => (await gate.promise, { status: 201 });
    await using writer = await store.openWriter('p/huge');
    let appended = 0;
    const appending = (async () => {
      for (; appended < 10; appended++) await writer.append(LARGE.subarray(0, 8 * MIB));
    })();

    const blocks = () => new Set(server.calls.map(({ query }) => query.get('blockid'))).size;
    await waitFor('six blocks', () => blocks() >= 6);
    expect([blocks(), appended]).toEqual([6, 7]);
    gate.resolve();
    await appending;
  });

  it('keeps names with signs that mean something in a URL', async () => {
    const server = await container();
    const store = azureStore(server, { address: server.address('a b/ü%41#+&') });
    await store.put('x/y%2Fz', TEXT);
    expect([await store.list('x/'), await store.get('x/y%2Fz')]).toEqual([['x/y%2Fz'], TEXT]);
  });
});

describe('reading', () => {
  it('joins the reads of neighbouring chunks, and refuses a reply that is not the range', async () => {
    const { server, store } = await open();
    await upload(store);
    await using reader = await store.openReader('p/large');
    const into = Buffer.alloc(MIB);

    server.calls.length = 0;
    for (let chunk = 0; chunk < 6; chunk++) await reader.read(chunk * MIB, into, 6 * MIB);
    expect(new Set(server.calls.map(({ headers }) => headers['x-ms-range'])).size).toBe(1);

    server.fault = sometimes(any, () => server.direct('GET', 'in/here/p/large'));
    await reader.read(7 * MIB, into);
    expect(into.equals(LARGE.subarray(7 * MIB, 8 * MIB))).toBe(true);
  });

  it('reads an empty blob as empty', async () => {
    const { store } = await open();
    await store.put('empty', Buffer.alloc(0));
    await using reader = await store.openReader('empty');
    expect([await store.get('empty'), await reader.read(0, Buffer.alloc(9))]).toEqual([
      Buffer.alloc(0),
      0,
    ]);
  });

  it('calls nothing absent that it could not ask for', async () => {
    const { server, store } = await open();
    const callsOf = (one: ObjectStore) => [
      () => one.get('a'),
      () => one.stat('a'),
      () => one.list('a/'),
      () => one.delete(['a']),
      async () => (await one.openReader('a')).read(0, Buffer.alloc(1)),
    ];
    for (const call of callsOf(azureStore(server, { address: server.address('x', 'no-such') }))) {
      await expect(call()).rejects.toMatchObject({ code: 'REPOSITORY_NOT_FOUND' });
    }
    server.fault = () => ({ status: 404, body: 'no route to this host' });
    for (const call of callsOf(store)) {
      await expect(call()).rejects.toMatchObject({ code: 'IO_ERROR' });
    }
  });
});

describe('listing', () => {
  const WAL = Array.from({ length: 40 }, (_, i) => `wal/${1 + Math.floor(i / 10)}/${100 + i}`);

  it('has the service begin at a key, and gives what lies beyond it', async () => {
    const { server, store } = await open();
    await mapConcurrently(WAL, 8, (key) => store.put(key, TEXT));
    let sent = 0;
    server.fault = async (call, pass) => {
      const reply = await pass(call);
      sent += String(reply.body).split('<Blob>').length - 1;
      return reply;
    };
    const keysFrom = async (prefix: string, after: string) =>
      (await store.listFrom(prefix, after)).map(({ key }) => key);

    expect([await keysFrom('wal/', WAL[36]), sent]).toEqual([WAL.slice(37), 4]);
    expect(await keysFrom('wal/2', 'wal/2/11')).toEqual(WAL.slice(10, 20));
    expect(await keysFrom('wal/2', 'wal/1')).toEqual(WAL.slice(10, 20));
    expect(await keysFrom('wal/2', 'wal/3')).toEqual([]);

    server.fault = () => server.direct('GET', '', undefined, 'restype=container&comp=list');
    expect(await keysFrom('wal/', WAL[36])).toEqual(WAL.slice(37));
  });

  it('changes the tag of a blob that is written again', async () => {
    const { store } = await open();
    await store.put('k/a', TEXT);
    const [before] = await store.listFrom('k/');
    await store.put('k/a', Buffer.from('next'));
    const [after] = await store.listFrom('k/');
    expect([before.tag, after.tag]).toEqual(Array(2).fill(expect.stringMatching(/0x\w+"? 4$/)));
    expect(after.tag).not.toBe(before.tag);
  });

  it('follows the marker through short and empty pages', async () => {
    const { server, store } = await open();
    const keys = ['k/a/1', 'k/a/2', 'k/b/1', 'k/c', 'k/d'];
    for (const key of keys) await store.put(key, TEXT);
    server.fault = ({ query }) => {
      if (!query.has('marker')) return xml(emptyPage('!'));
      query.set('maxresults', '1');
      return server.direct('GET', '', undefined, query.toString());
    };
    expect(await store.list('k/')).toEqual(keys);
    expect(await store.children('k/')).toEqual(['a', 'b', 'c', 'd']);
  });

  it.each([
    ['never goes on', emptyPage('again'), 'does not go on'],
    ['breaks off', emptyPage('').slice(0, -30), "not the blob service's"],
    ["is a gateway's page", '<html></html>', 'not a listing'],
    ['is empty', '', 'not a listing'],
  ])('does not take a reply that %s for an empty listing', async (_, body, said) => {
    const { server, store } = await open({ patience: patience(200) });
    server.fault = () => xml(body);
    await expect(store.list('k/')).rejects.toMatchObject({
      code: 'STORAGE_UNAVAILABLE',
      message: expect.stringContaining(said),
    });
  });

  function emptyPage(marker: string) {
    return `<EnumerationResults ContainerName="c"><Blobs/><NextMarker>${marker}</NextMarker></EnumerationResults>`;
  }
});

// Azurite has no such namespace. Marked blobs and the proxy stand in for its directories.
describe('with a hierarchical namespace', () => {
  async function withDirectories(server: AzureServer, directories: string[]) {
    for (const name of directories) {
      const marked = { 'x-ms-meta-hdi_isfolder': 'true' };
      await server.direct('PUT', `in/here/${name}`, undefined, '', marked);
    }
    server.fault = async (call, pass) =>
      call.method === 'DELETE' &&
      (await server.keys()).some((key) => key.startsWith(`${call.key}/`))
        ? azureError(409, 'DirectoryIsNotEmpty')
        : pass(call);
  }

  it('takes no directory for an object, and deletes those of a prefix', async () => {
    const { server, store } = await open();
    await withDirectories(server, ['b', 'b/1', 'b/1/x', 'b/1/x/y']);
    await store.put('b/1/x/y/pack', TEXT);
    expect([await store.list('b/'), await store.children('b/')]).toEqual([['b/1/x/y/pack'], ['1']]);
    expect([await store.get('b/1'), await store.stat('b/1')]).toEqual([undefined, undefined]);

    await store.deletePrefix('b/1/');
    expect(await server.keys()).toEqual(['in/here/b']);
  });

  it('deletes a directory with its last blob', async () => {
    const { server, store } = await open();
    await withDirectories(server, ['wal/1', 'wal/2']);
    for (const key of ['wal/1/a', 'wal/2/a', 'wal/2/b']) await store.put(key, TEXT);
    await store.delete((await store.list('wal/')).slice(0, 2));
    expect(await server.keys()).toEqual(['in/here/wal/2', 'in/here/wal/2/b']);
  });
});

describe('a store in trouble', () => {
  it('is waited for through throttling and cut connections, in every kind of call', async () => {
    const { server, store } = await open();
    const seen = new Map<string, number>();
    server.fault = async (call, pass) => {
      const name = `${call.method} ${call.key} ${call.query.toString()}`;
      seen.set(name, (seen.get(name) ?? 0) + 1);
      if (seen.get(name) === 1) return azureError(503, 'ServerBusy');
      const reply = await pass(call);
      return seen.get(name) === 2 ? { ...reply, cutAfter: call.method === 'GET' ? 20 : 0 } : reply;
    };

    await upload(store);
    await using reader = await store.openReader('p/large');
    const into = Buffer.alloc(MIB);
    await reader.read(5, into);
    expect(into.equals(LARGE.subarray(5, 5 + MIB))).toBe(true);
    expect(await store.list('p/')).toEqual(['p/large']);
    expect(await store.stat('p/large')).toMatchObject({ size: LARGE.length });
    await store.deletePrefix('p/');
    expect(await server.keys('uncommittedblobs')).toEqual([]);
  });

  it('gets six attempts, and none from the SDK', async () => {
    const { server, store } = await open();
    server.fault = () => azureError(503, 'ServerBusy');
    await expect(store.put('k', TEXT)).rejects.toMatchObject({ code: 'STORAGE_UNAVAILABLE' });
    expect(server.calls).toHaveLength(6);
  });

  it('is waited for through an outage, with a line at its beginning and its end', async () => {
    const waiting = patience(HOUR);
    const { server, store } = await open({ patience: waiting });
    server.fault = (call, pass) =>
      waiting.said.length > 0 ? pass(call) : azureError(503, 'ServerBusy');
    await store.put('k', TEXT);
    expect(waiting.said).toEqual([
      expect.stringMatching(/^waiting for the repository, for up to .*ServerBusy/),
      'the repository answers again',
    ]);

    server.fault = () => (waiting.stop.abort(), azureError(503, 'ServerBusy'));
    await expect(store.get('k')).rejects.toMatchObject({ name: 'AbortError' });
  });

  it('is asked again beside a slow request', async () => {
    const { server, store } = await open();
    await store.put('k', TEXT);
    await store.get('k');
    const fault = (server.fault = sometimes(any, () => new Promise(() => {})));
    expect([await store.get('k'), fault.left]).toEqual([TEXT, 0]);
  });

  it('is asked again when a body stalls, also in the request beside it', async () => {
    const { server, store } = await open({ patience: patience(HOUR) });
    await store.put('k', TEXT);
    const stall: Fault = async (call, pass) => ({ ...(await pass(call)), stallAfter: 1 });
    const fault = (server.fault = sometimes(any, stall, 2));
    expect([await store.get('k'), fault.left]).toEqual([TEXT, 0]);
  });
});

describe('refusals', () => {
  it.each([
    [409, 'BlobArchived', 'IO_ERROR', 'lifecycle rule'],
    [409, 'BlobImmutableDueToPolicy', 'PERMISSION_DENIED', 'immutability policy'],
    [412, 'LeaseIdMissing', 'IO_ERROR', 'lease'],
    [403, 'AuthorizationFailure', 'PERMISSION_DENIED', 'firewall'],
  ])('explains %i %s at once, and takes it for no rival', async (status, reason, code, hint) => {
    const { server, store } = await open();
    server.fault = () => azureError(status, reason);
    await expect(store.create('k', TEXT)).rejects.toMatchObject({
      code,
      facts: { object: 'k', status, reason },
      hint: expect.stringContaining(hint),
    });
    expect(server.calls).toHaveLength(1);
  });

  it('fails at once on a SAS that has expired or a wrong key, and goes on when the file has a new one', async () => {
    const { server, store } = await open({ patience: patience(HOUR) });
    for (const secret of [server.sas('rwdl', -HOUR), randomBytes(64).toString('base64')]) {
      writeFileSync(server.credentialsFile, secret);
      await expect(store.put('k', TEXT)).rejects.toMatchObject({ code: 'PERMISSION_DENIED' });
    }
    writeFileSync(server.credentialsFile, server.sas('rl'));
    expect(await store.get('k')).toBeUndefined();
    await expect(store.put('k', TEXT)).rejects.toMatchObject({
      hint: expect.stringContaining('read, write, delete and list'),
    });
    writeFileSync(server.credentialsFile, `?${server.sas()}\n`);
    expect(await store.create('k', TEXT)).toBe(true);
  });

  it('repeats no SAS that a reply quotes', async () => {
    const server = await container();
    const sas = server.sas();
    writeFileSync(server.credentialsFile, sas);
    const store = azureStore(server, { patience: patience(100) });
    const signature = /sig=(.*?)(&|$)/.exec(sas)![1];
    const quoted = `cannot serve ?${sas.replaceAll('&', '&amp;')}`;

    for (const reply of [
      { status: 502, body: quoted },
      xml(`<a>${quoted}`),
      { ...azureError(400, 'InvalidUri'), body: `<Error><Message>${quoted}</Message></Error>` },
    ]) {
      server.fault = () => reply;
      const error = inspect(await store.list('k/').catch((thrown: unknown) => thrown), {
        depth: 9,
      });
      expect(error).toContain('PgmusterError: Azure: ');
      expect(error).not.toContain(signature);
    }
  });

  it('fails at once on a certificate that it has no reason to trust', async () => {
    const server = await container();
    const address = server.address('x').replace(/&caFile=.*/, '');
    await expect(
      azureStore(server, { address, patience: patience(HOUR) }).get('k'),
    ).rejects.toMatchObject({ code: 'INVALID_SETTINGS' });
  });
});
