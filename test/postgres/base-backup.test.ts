// What a server sends for BASE_BACKUP is input from outside. Here a stand-in sends what no PostgreSQL would.
import { Duplex } from 'node:stream';

import fc from 'fast-check';
import { describe, expect, it } from 'vitest';

import { judgeWarning } from '#engine/backup/remote/base-copy';
import { stopOf } from '#engine/backup/remote/capture-remote';
import { offeredFiles } from '#engine/backup/remote/offer';
import { receiveCluster } from '#engine/backup/remote/receive-cluster';
import { blockKeyOf } from '#engine/backup/remote/remote-damage';
import { holesIn } from '#engine/stream/remote-control';
import { BaseBackup } from '#postgres/client/base-backup';
import { formatSavedConnection, readSavedConnection } from '#postgres/client/conninfo';
import { Wire } from '#postgres/client/wire';
import { changedRuns } from '#postgres/wal/block-changes';
import { isSafePath } from '#repository/packs/manifest';

import { damagedBytes, survivesDamage, survivesEach } from '../support/damage.js';

const PAGE = 8192;
const FOLDER = 'PG_17_202406281';

function header(name: string, type: string, size: number) {
  const bytes = Buffer.alloc(512);
  bytes.write(name, 0, 100, 'latin1');
  bytes.write('0004600', 100);
  bytes.write(size.toString(8).padStart(11, '0'), 124);
  bytes.write('00000000001', 136);
  bytes.write(type, 156);
  return sealed(bytes);
}

function sealed(bytes: Buffer) {
  const sum = bytes.fill(' ', 148, 156).reduce((total, byte) => total + byte, 0);
  bytes.write(`${sum.toString(8).padStart(6, '0')}\0`, 148);
  return bytes;
}

const directory = (name: string) => header(`${name}/`, '5', 0);
function file(name: string, content: Buffer | string = 'x') {
  const bytes = Buffer.from(content);
  const length = 512 + Math.ceil(bytes.length / 512) * 512;
  return Buffer.concat([header(name, '0', bytes.length), bytes], length);
}

/** Each block that is sent is filled with its number and one. */
function changes(kept: number, blocks: number[]) {
  const head = Buffer.from(Uint32Array.of(0xd3ae1f0d, blocks.length, kept, ...blocks).buffer);
  const pages = blocks.map((block) => Buffer.alloc(PAGE, block + 1));
  return Buffer.concat([Buffer.concat([head], blocks.length > 0 ? PAGE : 12), ...pages]);
}

const CLUSTER = [
  file('backup_label', 'START\nINCREMENTAL FROM LSN: 0/1\nINCREMENTAL FROM TLI: 1\n'),
  ...['base', 'base/5', 'global', 'pg_xact', 'pg_multixact', 'pg_tblspc', 'pg_wal'].map(directory),
  file('PG_VERSION'),
  file('global/pg_control'),
];

function message(type: string, ...parts: Array<Buffer | string>) {
  const body = Buffer.concat(parts.map((part) => Buffer.from(part)));
  const head = Buffer.alloc(5, type);
  head.writeInt32BE(body.length + 4, 1);
  return Buffer.concat([head, body]);
}

function rows(...all: Array<Array<string | null>>) {
  const field = (text: string | null) => {
    const length = Buffer.alloc(4);
    length.writeInt32BE(text?.length ?? -1);
    return Buffer.concat([length, Buffer.from(text ?? '')]);
  };
  const data = all.map((row) => message('D', Buffer.of(0, row.length), ...row.map(field)));
  return [message('T'), ...data, message('C')];
}

function answer(major: number, base: Buffer[], space = [directory(FOLDER)], location = '/far') {
  const [first, second] = [space, base].map((entries) => Buffer.concat(entries));
  const copies =
    major < 15
      ? [first, second].flatMap((tar) => [message('H'), message('d', tar), message('c')])
      : [
          message('H'),
          message('d', 'n7.tar\0/far\0'),
          message('d', 'd', first),
          message('d', 'p12345678'),
          message('d', 'nbase.tar\0\0'),
          message('d', 'd', second.subarray(0, 700)),
          message('N', 'VWARNING\0Mof something\0\0'),
          message('d', 'd', second.subarray(700), Buffer.alloc(1024)),
          message('c'),
        ];
  return Buffer.concat([
    ...rows(['0/2000028', '1']),
    ...rows(['7', location, '1'], [null, null, '20']),
    ...copies,
    ...rows(['0/2000100', '1']),
    message('Z', 'I'),
  ]);
}

/** The paths that would go into the manifest, with each file's size and what would be stored of it. */
async function receive(bytes: Buffer, majorVersion = 17) {
  const socket = new Duplex({ read() {}, write: (_bytes, _encoding, done) => done() });
  // In small parts, so that every kind of message is split somewhere.
  for (let at = 0; at < bytes.length; at += 997) socket.push(bytes.subarray(at, at + 997));
  socket.push(null);

  const found = new Map();
  const onWarning = () => {};
  const request = { majorVersion, label: 'test', fast: true, onWarning };
  const base = await BaseBackup.begin(new Wire(socket), request);
  await receiveCluster(
    base,
    {
      addDirectory: ({ path }) => found.set(path, {}),
      announce: ({ path, size, mode }) => found.set(path, { size, mode, pages: {} }),
      async storeReceived(slices) {
        for (const {
          file: { path },
          only,
          length,
          bytes: content,
        } of slices) {
          let at = 0;
          found.get(path).text = only ? undefined : Buffer.from(content).toString();
          for (const [first, end] of only ? changedRuns(only, length / PAGE) : []) {
            for (let page = first; page < end; page++) {
              found.get(path).pages[page] = content[PAGE * at++];
            }
          }
        }
      },
    },
    {
      tablespaceFolder: FOLDER,
      excluded: ['log'],
      offered: new Map([['base/5/100', 4 * PAGE]]),
      lanes: 1,
      onWarning,
      onBytes() {},
    },
  );
  await base.finish();
  for (const path of found.keys()) {
    expect(isSafePath(path), path).toBe(true);
    expect(path).not.toMatch(
      /^(pgmuster_external|pg_tblspc\/7(?!\d|\/PG_17_202406281(\/|$))(\/|$))/,
    );
  }
  return found;
}

const withEntries = (...entries: Buffer[]) => receive(answer(17, [...CLUSTER, ...entries]));

it.each([14, 17])('takes apart what PostgreSQL %i sends', async (major) => {
  const left = [
    ...['log', 'pgmuster_external', './pg_wal/archive_status'].map(directory),
    ...['log/today', 'pgmuster_external/etc', 'tablespace_map', 'postmaster.pid', 'n\xe4me'].map(
      (name) => file(name),
    ),
    header('pg_tblspc/7/', '2', 0),
  ];
  const space = [directory(FOLDER), file(`${FOLDER}/1`)];
  const found = await receive(answer(major, [...CLUSTER, ...left], space), major);

  expect(found.size).toBe(CLUSTER.length + 2);
  expect(found.get(`pg_tblspc/7/${FOLDER}/1`)).toMatchObject({ size: 1, mode: 0o600, text: 'x' });
  expect(found.get('backup_label').text).toBe('START\n');
});

it.each([
  ['nothing', changes(4, []), 4, {}],
  ['some blocks', changes(4, [1, 3]), 4, { 1: 2, 3: 4 }],
  ['a shorter file', changes(2, []), 2, {}],
  ['a longer file, with zeros where nothing is sent', changes(7, [5]), 7, { 4: 0, 5: 6, 6: 0 }],
  ['blocks beyond those that are kept', changes(1, [2]), 3, { 1: 0, 2: 3 }],
])('stores the changes of %s', async (_, content, blocks, pages) => {
  const found = await withEntries(file('base/5/INCREMENTAL.100', content));
  expect(found.get('base/5/100').size).toBe(blocks * PAGE);
  expect(found.get('base/5/100').pages).toEqual(pages);
});

describe('refuses', () => {
  it.each([
    ['a name that climbs', [file('../x')], /outside the cluster/],
    ['a name that climbs later', [file('base/../../x')], /outside the cluster/],
    ['an absolute name', [file('/etc/x')], /outside the cluster/],
    ["a file behind a tablespace's link", [file('pg_tblspc/7/x')], /outside the cluster/],
    ["a file in that link's place", [file('pg_tblspc/7')], /in the place of one/],
    ['a symbolic link', [header('base/6', '2', 0)], /is a link/],
    ['a hard link', [header('x', '1', 0)], /does not send/],
    ['a long name', [header('././@LongLink', 'L', 2 ** 30)], /does not send/],
    ['a file twice', [file('PG_VERSION')], /comes twice/],
    ['a file beneath a file', [file('PG_VERSION/x')], /has no directory/],
    ['a size with nothing behind it', [header('x', '0', 2 ** 33 - 1)], /middle of a file/],
    ['changes that were not asked for', [file('base/5/INCREMENTAL.9', changes(1, []))], /unasked/],
    ['blocks out of order', [file('base/5/INCREMENTAL.100', changes(4, [2, 1]))], /malformed/],
    ['a block beyond a file', [file('base/5/INCREMENTAL.100', changes(4, [2 ** 17]))], /malformed/],
  ])('%s', async (_, entries, problem) => {
    await expect(withEntries(...entries)).rejects.toThrow(problem);
  });

  it("a tablespace's file outside its version's folder, and a location that is not absolute", async () => {
    await expect(receive(answer(17, CLUSTER, [file('PG_16_1')]))).rejects.toThrow(/outside/);
    await expect(receive(answer(17, CLUSTER, [], '../up'))).rejects.toThrow(/not an absolute/);
  });

  it('a backup without a control file, or one that is cut off anywhere', async () => {
    await expect(receive(answer(17, CLUSTER.slice(0, -1)))).rejects.toThrow(/lacks "global/);
    const whole = answer(14, CLUSTER);
    for (let length = whole.length - 1; length > 0; length -= 211) {
      await expect(receive(whole.subarray(0, length), 14)).rejects.toThrow(/broken off/);
    }
  });
});

describe('survives damage', () => {
  it.each([14, 17])('to the messages of PostgreSQL %i', (major) =>
    survivesDamage(answer(major, CLUSTER), (bytes) => receive(bytes, major), {
      span: 900,
      numRuns: 150,
    }),
  );

  it('to a header, whose checksum is made right again', () => {
    const entry = file('base/5/100');
    const damaged = fc.oneof(damagedBytes(entry, 12), damagedBytes(entry, 160));
    return survivesEach(
      damaged,
      (bytes) => withEntries(sealed(Buffer.concat([bytes], 512)), entry.subarray(512)),
      200,
    );
  });

  it('to the list of changed blocks', () =>
    survivesDamage(
      changes(4, [1, 3]),
      (bytes) => withEntries(file('base/5/INCREMENTAL.100', bytes)),
      { span: 24, numRuns: 40 },
    ));
});

it('offers only main forks of whole pages, of relations that were not cut short', () => {
  const paths = ['1', '1.1', '1_vm', '1_fsm', '1_init', '2', '2.1', 'pg_filenode.map'];
  const files = [
    ...paths.map((name) => ({ path: `base/5/${name}`, size: PAGE })),
    { path: 'base/5/3', size: PAGE + 1 },
    { path: 'pg_xact/0000', size: PAGE },
    { path: 'global/2', size: PAGE },
  ];
  expect([...offeredFiles(files, new Set(['5/2'])).keys()]).toEqual([
    'base/5/1',
    'base/5/1.1',
    'global/2',
  ]);
});

it.each([
  ['as the server says', 50n, undefined, 50n],
  ['after its checkpoint', 10n, undefined, 90n],
  ['no earlier than its parent', 50n, { timeline: 1, stop: 70n }, 70n],
])("ends a backup's WAL %s", (_, lsn, parent, expected) => {
  expect(stopOf({ lsn, timeline: 1 }, { checkpoint: 10n }, 90n, parent).lsn).toBe(expected);
});

it('names a page as the WAL does, finds holes in WAL, and knows a link that matters', () => {
  expect(blockKeyOf({ file: `pg_tblspc/7/${FOLDER}/5/9_vm.1`, block: 3 })).toBe('5/9/2/3');
  expect(blockKeyOf({ file: 'global/9', block: 3 })).toBe('0/9/0/3');
  expect(holesIn([3, 4, 8], [5, 7])).toEqual([9, 7, 5]);
  expect(judgeWarning('skipping special file "./server.crt"')).toContain('server.crt');
  expect(() => judgeWarning('überspringe besondere Datei »./base/5«')).toThrow('"base/5"');
  expect(() => judgeWarning(`skipping special file "./${FOLDER}/5"`)).toThrow(FOLDER);
});

it('saves a list of hosts without its password, and reads it back', () => {
  const login = { username: "o'neil x", password: 'secret', variables: { PGSSLROOTCERT: '/ca' } };
  const text = formatSavedConnection([
    { ...login, host: 'a', port: 1 },
    { ...login, host: 'b', port: 2 },
  ]);
  expect(text).not.toContain('secret');
  expect(readSavedConnection(text)).toMatchObject({
    host: 'a,b',
    port: [1, 2],
    username: "o'neil x",
    variables: { PGSSLROOTCERT: '/ca' },
  });
  expect(() => readSavedConnection('host=a password=b')).toThrow('has a password');
});
