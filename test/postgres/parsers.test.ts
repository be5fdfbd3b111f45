// Where a format has a checksum, it is made right again after the damage, so that the parser is reached.
import { generateKeyPairSync } from 'node:crypto';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { afterAll, beforeAll, describe, inject, it } from 'vitest';

import { readAgentFile } from '#agent/agent-file';
import { hasContent } from '#catalog/backup-record';
import { corruptData } from '#common/errors';
import { batchSlices } from '#engine/pool/batches';
import { readBlackList } from '#settings/catalog-files';
import { discoverPaths } from '#settings/discover-paths';
import { parseFileList } from '#pg-rman/file-list';
import { readOldCatalog } from '#pg-rman/old-catalog';
import { readPageRecords } from '#pg-rman/page-records';
import { readIniSettings } from '#settings/ini';
import { mergeForks } from '#postgres/wal/block-changes';
import { expandSettings } from '#postgres/client/conninfo';
import { describeControlFile } from '#postgres/cluster/control-report';
import { crc32c } from '#postgres/cluster/crc32c';
import { parseHistory, segmentsBetween } from '#postgres/wal/timeline';
import { WalReader, extentOf } from '#postgres/wal/wal-reader';
import { changedLimits, createdTablespace, stopsAt } from '#postgres/wal/wal-record';
import { parseWalSummary } from '#postgres/wal/wal-summary';
import { loadChainImage, newestPages, readRun } from '#repository/packs/chain-image';
import { checksum, formatChecksum } from '#repository/checksum';
import { chunkBuffer, decodeChunk, encodeChunk, verifyChunk } from '#repository/packs/chunk';
import { splitChunks } from '#repository/packs/chunk-sequence';
import { readDescription } from '#repository/description';
import { PackReader } from '#repository/packs/pack-reader';
import { decodeIndex } from '#repository/packs/page-group';
import { decodeRecord } from '#repository/records/record-format';
import { Repository } from '#repository/repository';
import { decodeWalObject } from '#repository/wal/wal-object';
import { DirectoryStore } from '#storage/directory/directory-store';

import { readFleetFile } from '../../apps/cli/src/fleet/fleet-file.js';
import { asDocument, bodyOf, survivesDamage } from '../support/damage.js';
import { fixture, unpack } from '../support/fixtures.js';

const SEGMENT = '00000001000000000000000D';
const PLACE = { key: 'object', offset: 0, cipher: undefined };
const quiet = () => {};

let root: string;
let repository: Repository;
let chain;

beforeAll(async () => {
  root = mkdtempSync(join(inject('root'), 'parsers-'));
  for (const name of ['format-1', 'pg_rman-catalog']) unpack(name, root);
  repository = await Repository.open(new DirectoryStore(join(root, 'plain')));
  chain = (await repository.records.load()).backups.filter(
    (backup) => hasContent(backup) && !backup.combined,
  );
});
afterAll(() => rmSync(root, { recursive: true }));

const read = (...path: string[]) => readFileSync(join(root, ...path));
const fit = (bytes: Buffer, length: number) => Buffer.concat([bytes], length);

/** A parser of files as one of bytes. */
const inFile = (name: string, parse: (path: string) => unknown) => (bytes: Buffer) => {
  writeFileSync(join(root, name), bytes);
  return parse(join(root, name));
};

async function storedFile(path: string) {
  const { size, pieces } = (await loadChainImage(repository, chain)).files.get(path)!;
  await using reader = new PackReader(repository);
  const bytes = Buffer.alloc(size);
  const ids = chain.map(({ id }) => id);
  for await (const run of newestPages(reader, ids, [{ path, length: size, pieces }])) {
    for await (const part of readRun(reader, run)) part.bytes.copy(bytes, part.page * 8192);
  }
  return bytes;
}

describe("PostgreSQL's formats", () => {
  it('pg_control', async () => {
    const sample = await storedFile('global/pg_control');
    await survivesDamage(sample, (bytes) => describeControlFile(bytes, 'pg_control'), {
      span: 300,
    });

    const sealed = (bytes: Buffer) => {
      const whole = fit(bytes, 8192);
      whole.writeUInt32LE(crc32c(whole.subarray(0, 288)), 288);
      return describeControlFile(whole, 'pg_control');
    };
    await survivesDamage(sample, sealed, { span: 288, numRuns: 1000 });
  });

  it('the headers of WAL pages', async () => {
    const { bytes: sample } = (await repository.wal.read('archived', SEGMENT))!;
    const parse = (damaged: Buffer) => {
      const bytes = fit(damaged, sample.length);
      repository.wal.assertOwn({ name: SEGMENT, bytes });
      extentOf(bytes);
    };
    for (const span of [72, 3 * 8192]) await survivesDamage(sample, parse, { span });
  });

  it('WAL records', async () => {
    const { bytes: segment } = (await repository.wal.read('archived', SEGMENT))!;
    const { lsn, bytes } = new WalReader(segment.length)
      .read(segment, 0xd)
      .find((record) => record.bytes[17] === 1)!;
    const commit = { lsn, bytes };
    const kinds = [
      [1, 0x00],
      [1, 0xb0],
      [0, 0x60],
      [0, 0x70],
      [5, 0x00],
    ];
    const sample = Buffer.concat([
      commit.bytes.subarray(0, 24),
      Buffer.of(255, 40),
      Buffer.alloc(40),
    ]);

    await survivesDamage(sample, (damaged) => {
      for (const [manager, info] of kinds) {
        const record = { ...commit, bytes: fit(damaged, Math.max(24, damaged.length)) };
        record.bytes.set([info, manager], 16);
        stopsAt(record, { kind: 'time', time: 0n }, 17);
        stopsAt(record, { kind: 'xid', xid: 3 }, 17);
        stopsAt(record, { kind: 'name', name: 'point' }, 17);
        changedLimits(record);
        createdTablespace(record);
      }
    });
  });

  it('timeline histories', () =>
    survivesDamage(
      '1\t0/11011A0\tat restore point "fork"\n\n2\t0/3000000\tno recovery target specified\n',
      (bytes) => parseHistory(3, bytes.toString()),
    ));

  it('WAL summaries', async () => {
    const sample = fixture('sample.summary');
    await survivesDamage(sample, (bytes) => parseWalSummary(bytes, 'summary'));
    await survivesDamage(
      sample.subarray(0, -4),
      (bytes) => {
        const whole = fit(bytes, bytes.length + 4);
        whole.writeUInt32LE(crc32c(bytes), bytes.length);
        mergeForks(parseWalSummary(whole, 'summary'));
      },
      { numRuns: 1000 },
    );
  });
});

describe("the repository's formats", () => {
  const plainOf = (chunk: Buffer) => Buffer.from(decodeChunk(chunk, chunkBuffer(), PLACE));

  it('the description', () =>
    survivesDamage(
      bodyOf(read('encrypted/repository.json')),
      inFile('repository.json', (path) => {
        writeFileSync(path, asDocument(readFileSync(path)));
        return readDescription(new DirectoryStore(root));
      }),
    ));

  it('records', () =>
    survivesDamage(
      bodyOf(read('plain/catalog', `${chain[0].id}.${chain[0].revision}.json`)),
      (body) => decodeRecord(asDocument(body), 'record'),
    ));

  it('manifests', async () => {
    const { id, content } = chain.at(-1);
    const [{ chunk }] = splitChunks(read('plain/backups', id, 'manifest'), PLACE);
    const entries = JSON.parse(plainOf(chunk).toString());
    const sample = [...entries.filter(([kind]) => kind === 'g'), entries[0], ...entries.slice(-3)];

    await survivesDamage(
      JSON.stringify(sample),
      async (text) => {
        const stored = encodeChunk(text, chunkBuffer(), true, PLACE);
        await repository.store.put('backups/damaged/manifest', stored, { durable: false });
        const manifest = { name: 'manifest', checksum: formatChecksum(checksum(stored)) };
        const image = await loadChainImage(repository, [
          { id: 'damaged', content: { ...content, manifest } } as never,
        ]);
        batchSlices(image.files.values());
      },
      { numRuns: 600 },
    );
  });

  it('chunks of each codec, and page indexes', async () => {
    const [{ group }] = (await loadChainImage(repository, chain)).files.get('global/1262')!.pieces;
    const pack = read('plain/backups', group.backupId, `${group.pack}.pack`);
    const index = plainOf(pack.subarray(group.offset, group.offset + group.length));
    await survivesDamage(index, (bytes) => decodeIndex(bytes, PLACE), { span: 100 });

    const [pages, into] = [await storedFile('base/5/1259'), chunkBuffer()];
    for (const codec of [false, true, 'pages'] as const) {
      const sample = Buffer.from(encodeChunk(pages.subarray(0, 2 * 8192), into, codec, PLACE));
      await survivesDamage(
        sample,
        (damaged) => {
          const chunk = fit(damaged, sample.length);
          chunk.writeBigUInt64LE(checksum(chunk.subarray(8)));
          verifyChunk(chunk, PLACE);
          decodeChunk(chunk, into, PLACE);
        },
        { span: 300 },
      );
    }
  });

  it('WAL objects', () =>
    survivesDamage(
      read('plain/wal', SEGMENT.slice(0, 16), SEGMENT),
      (bytes) => decodeWalObject(bytes, SEGMENT, PLACE),
      { span: 300 },
    ));
});

describe("pg_rman's catalogs", () => {
  const BACKUP = 'catalog/20261220/055940';

  it('backup.ini', () =>
    survivesDamage(
      read(BACKUP, 'backup.ini'),
      inFile(`${BACKUP}/backup.ini`, async () => {
        for (const old of (await readOldCatalog(join(root, 'catalog'), quiet)).backups) {
          if ('problem' in old) throw corruptData(old.problem);
          segmentsBetween({ timeline: old.timeline, ancestors: [] }, old.start, old.stop, 2 ** 20);
        }
      }),
    ));

  it('file lists', () =>
    survivesDamage(
      read(BACKUP, 'file_database.txt').toString().split('\n').slice(-9).join('\n'),
      (bytes) => parseFileList(bytes.toString(), 'list'),
    ));

  it('page records', () => {
    const record = Buffer.alloc(12 + 92);
    record.writeUInt16LE(40, 4);
    record.writeUInt16LE(8100, 6);
    const marker = Buffer.of(2, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0);
    return survivesDamage(Buffer.concat([record, record, marker]), (bytes) =>
      Array.fromAsync(readPageRecords([bytes] as never, true, 'file')),
    );
  });
});

describe('settings', () => {
  it('pg_rman.ini and black_list', async () => {
    const ini = `ARCLOG_PATH='/srv/an archive'\nBACKUP_MODE = F # full\nKEEP_DATA_DAYS=7\nCOMPRESS_DATA=yes\nMAX_RATE=50M\n`;
    await survivesDamage(
      ini,
      inFile('pg_rman.ini', () => readIniSettings(root, quiet)),
    );
    await survivesDamage(
      '# dumps\ntmp/exports\nlog/\n',
      inFile('black_list', () => readBlackList(root)),
    );
  });

  it('postgresql.conf', () =>
    survivesDamage(
      `archive_command = 'test ! -f "/a b/%f" && cp %p ''/a b''/%f' # copy\nlog_directory 'l\\157g'\ninclude_dir 'conf.d'\n`,
      inFile('postgresql.conf', () => discoverPaths(root, undefined, quiet)),
    ));

  it('the agent file', () => {
    const key = generateKeyPairSync('ed25519').publicKey.export({ type: 'spki', format: 'der' });
    const sample = `name: db-1\nqueue: redis://queue\nserverKey: ${key.toString('base64')}\nrestoreRoots: [/srv]\nclusters:\n  orders: &a\n    backupPath: /backups\n    port: 5432\n    labels: { env: prod }\n    checks:\n      - sql: SELECT true\n  twin: *a\n`;
    return survivesDamage(sample, inFile('agent.yaml', readAgentFile));
  });

  it('the fleet file', () =>
    survivesDamage(
      `limits: { fleet: 4 }\npolicies:\n  nightly:\n    selector: { env: prod }\n    rpo: 15m\n    schedules:\n      full: '0 2 * * 0'\n    retention:\n      keepDaily: 7\n`,
      inFile('fleet.yaml', readFleetFile),
    ));

  it.each([
    `host=db port=5432 password='a \\' b'`,
    'postgresql://me:p%40ss@[::1]:5432/shop?sslmode=require',
  ])('the connection string %s', (sample) =>
    survivesDamage(sample, (bytes) => expandSettings({ dbname: bytes.toString() })),
  );
});
