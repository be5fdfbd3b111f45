// Where a format has a checksum, it is made right again after the damage, so that the parser is reached.
import { mkdtempSync, readFileSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { afterAll, beforeAll, describe, expect, inject, it, vi } from 'vitest';

import { findLivingHistory } from '#engine/history/find-living';
import { mirrorRepository } from '#engine/mirror/mirror';
import { openOperation } from '#engine/operation';
import { parseConnectionString } from '#storage/azure/connection-string';
import { DirectoryStore } from '#storage/directory/directory-store';
import { ObjectLock } from '#repository/object-lock/object-lock';
import { chunkBuffer, encodeChunk } from '#repository/packs/chunk';
import { noteKey, readPackNotes, writePackNote } from '#repository/packs/pack-notes';
import { readOutline } from '#repository/records/outline';
import { readRecordCache } from '#repository/records/record-cache';
import { Repository } from '#repository/repository';
import { decodePiece } from '#repository/wal/pieces';
import { StreamStore } from '#repository/wal/stream-store';
import { readWalFindings } from '#repository/wal/wal-findings';
import { encodeWalObject } from '#repository/wal/wal-object';
import { DEFAULT_POLICY } from '#storage/retry';

import { S3Server } from '../../sandbox/s3.js';
import { azureStore, sharedAzurite } from '../support/azure.js';
import { asDocument, bodyOf, refusedUnless, survivesDamage } from '../support/damage.js';
import { filesUnder } from '../support/faults.js';
import { unpack } from '../support/fixtures.js';
import { storeIn } from '../support/s3.js';
import { testSandbox } from '../support/site.js';

const JSON_SYNTAX = { syntax: 'json' } as const;

let root: string;
let sealed: Repository;

beforeAll(async () => {
  root = mkdtempSync(join(inject('root'), 'parsers-'));
  unpack('format-1-additions', root);
  writeFileSync(join(root, 'passphrase'), 'format one');
  sealed = await Repository.open(
    new DirectoryStore(join(root, 'bucket')),
    join(root, 'passphrase'),
  );
});
afterAll(() => rmSync(root, { recursive: true }));

const find = (folder: string, name: RegExp) =>
  filesUnder(join(root, folder)).findLast((path) => name.test(path))!;

/** A store with one object. */
const holding = (bytes: Buffer) =>
  ({ store: { get: async () => bytes }, cipher: undefined }) as never;

function open(folder: string) {
  const surroundings = { log() {}, signal: new AbortController().signal };
  return openOperation({ backupPath: join(root, folder) }, surroundings);
}

/** Damages a document in its place, and puts it back at the end. */
async function survivesAs(path: string, read: () => Promise<unknown>, numRuns = 300) {
  const original = readFileSync(path);
  const parse = (body: Buffer) => {
    writeFileSync(path, asDocument(body));
    return read();
  };
  await survivesDamage(bodyOf(original), parse, { ...JSON_SYNTAX, numRuns });
  writeFileSync(path, original);
}

describe("the repository's objects", () => {
  let sightings: number | undefined;
  it('the journal, and the living history that rests on it', () =>
    survivesAs(
      find('directory', /journal/),
      async () => {
        await using op = await open('directory');
        const catalog = await op.repository.records.load();
        await findLivingHistory(op, catalog);
        refusedUnless(
          catalog.journal.sightings.length === (sightings ??= catalog.journal.sightings.length),
        );
      },
      100,
    ));

  it.each(['mirrored-wal.json', 'mirrored-backups.json'])('%s', async (name) => {
    await using op = await open('directory');
    const address = join(root, `mirror-for-${name}`);
    await mirrorRepository(op, { address });
    const missing = find(`mirror-for-${name}`, /wal\/\w{16}\/\w{24}$/);
    rmSync(missing);

    // With a state that it believes, it does not look for what the mirror has lost.
    await survivesAs(
      join(address, name),
      async () => {
        const list = vi.spyOn(op.repository.records, 'load');
        const { walFiles } = await mirrorRepository(op, { address, isDry: true });
        const hasCompared = walFiles > 0 || list.mock.calls.length > 0;
        list.mockRestore();
        refusedUnless(!hasCompared);
      },
      100,
    );
  });

  it('wal-read.json', () =>
    survivesAs(join(root, 'directory/wal-read.json'), async () => {
      const { read } = await readWalFindings({
        store: new DirectoryStore(join(root, 'directory')),
        cipher: undefined,
      });
      refusedUnless(Object.keys(read).length > 0);
    }));

  it('lock.json', () =>
    survivesDamage(
      bodyOf(readFileSync(join(root, 'bucket/lock.json'))),
      async (body) => {
        const lock = Object.assign(new ObjectLock(sealed.store), {
          store: { get: async () => asDocument(body) },
          versioning: {},
        });
        expect(await lock.days()).toSatisfy(Number.isSafeInteger);
      },
      JSON_SYNTAX,
    ));

  it("a record's outline", () => {
    const { outline } = JSON.parse(bodyOf(readFileSync(find('bucket', /catalog\/\d/))));
    return survivesDamage(
      Buffer.from(outline, 'base64'),
      (text) => {
        const body = JSON.stringify({ sealed: '', outline: text.toString('base64') });
        readOutline(asDocument(Buffer.from(body)), 'record', '20260304T153000Z-3f9a1c', 1);
      },
      JSON_SYNTAX,
    );
  });

  it("the catalog's summary", async () =>
    survivesDamage(
      JSON.stringify(await readRecordCache(sealed)),
      async (bytes) => {
        const place = { key: 'catalog/summary', cipher: undefined };
        const object = encodeWalObject({ name: 'summary', bytes, writtenAt: 0 }, place, false);
        refusedUnless((await readRecordCache(holding(object))).length > 0);
      },
      JSON_SYNTAX,
    ));

  it("a pack's note", async () => {
    const group = { backupId: 'id', pack: 'pack', offset: 8192, length: 100, checksum: 1n };
    const store = new DirectoryStore(join(root, 'directory'));
    await writePackNote({ store, cipher: undefined }, [
      { path: 'base/5/1259', slice: 0, group, firstSlot: 0, count: 14 },
    ]);
    await survivesDamage(
      bodyOf((await store.get(noteKey('id', 'pack')))!),
      async (body) =>
        refusedUnless((await readPackNotes(holding(asDocument(body)), 'id', ['pack'])).length > 0),
      JSON_SYNTAX,
    );
  });

  it('a streamed piece', () =>
    survivesDamage(Buffer.concat([Buffer.alloc(10), Buffer.from('some WAL')]), (plain) => {
      const place = { key: 'piece', offset: 0, cipher: undefined };
      const chunk = encodeChunk(plain, chunkBuffer(), false, place);
      const { offset, bytes } = decodePiece({ ...place, chunk }, 2 ** 20);
      expect(offset + bytes.length).toBeLessThanOrEqual(2 ** 20);
    }));

  it.each(['directory', 'bucket'])(
    'a streamed segment in a %s, which is never short unnoticed',
    async (folder) => {
      const store = new DirectoryStore(join(root, folder));
      const streams = new StreamStore(
        { store, cipher: folder === 'bucket' ? sealed.cipher : undefined },
        2 ** 20,
      );
      const name = readdirSync(join(root, folder, 'stream')).at(-1)!;
      const whole = (await streams.read(name))!;
      const path = find(folder, /\/stream\//);
      const original = readFileSync(path);
      const span = folder === 'bucket' ? original.length : Number(original.readBigInt64LE(0));

      await survivesDamage(
        original,
        async (bytes) => {
          writeFileSync(path, bytes);
          const { bytes: read, length, isBroken } = (await streams.read(name))!;
          expect(read.subarray(0, length).equals(whole.bytes.subarray(0, length))).toBe(true);
          expect(isBroken || length === whole.length).toBe(true);
          refusedUnless(!isBroken);
        },
        { span, numRuns: 100 },
      );
      writeFileSync(path, original);
    },
  );
});

describe("a store's replies", () => {
  const XML = { syntax: 'xml', numRuns: 200 } as const;
  const reply = (body: Buffer | string) => ({
    status: 200,
    headers: { 'content-type': 'application/xml' },
    body,
  });
  const entry = (kind: string, key: string, id: string, day: number) =>
    `<${kind}><Key>in/here/${key}</Key><VersionId>${id}</VersionId><LastModified>2026-03-0${day}T00:00:00.000Z</LastModified><ETag>"tag"</ETag><Size>4</Size></${kind}>`;

  // A reply that is refused is asked for again, which here need not be waited for.
  beforeAll(() => void Object.assign(DEFAULT_POLICY, { attempts: 1 }));

  it('a listing of versions, which never leads to a read of the present', async () => {
    const server = await S3Server.start(await testSandbox());
    const past = {
      env: server.env,
      address: (prefix) => `${server.address(prefix)}&asOf=2026-03-04T00:00:00.000Z`,
    };
    const versions = [
      entry('Version', 'k/a', 'new', 5),
      entry('Version', 'k/a', 'old', 3),
      entry('DeleteMarker', 'k/b', 'gone', 2),
      entry('Version', 'k/b', 'first', 1),
    ];
    const folder = '<CommonPrefixes><Prefix>in/here/k/c/</Prefix></CommonPrefixes>';

    await survivesDamage(
      `<ListVersionsResult><IsTruncated>false</IsTruncated>${versions.join('')}${folder}</ListVersionsResult>`,
      async (listing) => {
        server.fault = ({ query }) => {
          if (query.has('versioning')) {
            return reply(
              '<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>',
            );
          }
          return reply(
            query.has('versions') ? listing : query.get('versionId') ? 'past' : 'present',
          );
        };
        const store = storeIn(past);
        await store.list('k/');
        expect((await store.get('k/a'))?.toString()).not.toBe('present');
      },
      XML,
    );
  });

  it('a listing of objects in S3', async () => {
    const server = await S3Server.start(await testSandbox());
    await survivesDamage(
      `<ListBucketResult><IsTruncated>false</IsTruncated>${entry('Contents', 'k/a', '', 1)}${entry('Contents', 'k/b', '', 2)}<CommonPrefixes><Prefix>in/here/k/c/</Prefix></CommonPrefixes></ListBucketResult>`,
      (listing) => {
        server.fault = () => reply(listing);
        return storeIn(server).list('k/');
      },
      XML,
    );
  });

  it("a bucket's rules", async () => {
    const server = await S3Server.start(await testSandbox());
    const rule =
      '<Rule><ID>old</ID><Status>Enabled</Status><Filter><Prefix>in/</Prefix></Filter><Expiration><Date>2026-03-04T00:00:00Z</Date></Expiration><Transition><StorageClass>GLACIER</StorageClass></Transition><NoncurrentVersionExpiration><NoncurrentDays>3</NoncurrentDays></NoncurrentVersionExpiration></Rule>';
    await survivesDamage(
      `<LifecycleConfiguration>${rule}</LifecycleConfiguration>`,
      (rules) => {
        server.fault = ({ query }) => reply(query.has('lifecycle') ? rules : '<Configuration/>');
        return storeIn(server).capabilities.versioning!.rules();
      },
      XML,
    );
  });

  const azure = sharedAzurite();
  it('a listing of blobs in Azure', async () => {
    const server = await azure();
    const blob = (name: string) =>
      `<Blob><Name>in/here/k/${name}</Name><Properties><Last-Modified>Wed, 04 Mar 2026 00:00:00 GMT</Last-Modified><Etag>0x1</Etag><Content-Length>4</Content-Length></Properties><Metadata><hdi_isfolder>false</hdi_isfolder></Metadata></Blob>`;
    await survivesDamage(
      `<EnumerationResults ContainerName="c"><Blobs>${blob('a')}${blob('b')}<BlobPrefix><Name>in/here/k/c/</Name></BlobPrefix></Blobs><NextMarker></NextMarker></EnumerationResults>`,
      (listing) => {
        server.fault = () => reply(listing);
        return azureStore(server).children('k/');
      },
      XML,
    );
  });

  it("Azure's connection string", () =>
    survivesDamage(
      'DefaultEndpointsProtocol=https;AccountName=shop;AccountKey=a2V5;EndpointSuffix=example.test',
      (text) => parseConnectionString(text.toString()),
    ));
});
