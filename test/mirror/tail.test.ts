import { expect, it } from 'vitest';

import { MIB } from '#common/units';
import { copyTail, listTail } from '#engine/mirror/mirror-tail';
import { Repository } from '#repository/repository';
import { locationAt, openStore } from '#storage/open-store';

import { s3Store } from '../support/s3.js';

const NAME = '000000010000000000000007';
const CLUSTER = { systemIdentifier: 1n, majorVersion: 17, catalogVersion: 1, walSegmentSize: MIB };

/** Both histories share their first 100 bytes. */
const wal = (byte: string) => Buffer.alloc(MIB, byte).fill('s', 0, 100);

it.each([
  ['the same WAL in other pieces', 'a', [0, 150, 300], { length: 300, isBroken: false }],
  ['other WAL in the same pieces', 'b', [0, 100, 200, 300], { length: 200, isBroken: false }],
  ['other WAL in other pieces', 'b', [0, 200, 300], { length: 100, isBroken: true }],
])('joins a streamed tail only to its own history: %s', async (_, byte, cuts, expected) => {
  const { server } = await s3Store();
  const [before, after, to] = ['before', 'after', 'mirror'].map(
    (prefix) => new Repository(openStore(locationAt(server.address(prefix))), CLUSTER, undefined),
  );
  const streamAndMirror = async (from: Repository, segment: Buffer, offsets: number[]) => {
    await using writer = from.stream.writer(NAME);
    for (let i = 1; i < offsets.length; i++) {
      await writer.store(segment, offsets[i - 1], offsets[i]);
    }
    const pass = { from, to, signal: new AbortController().signal, advance() {}, log() {} };
    const notes = { isDry: false, recheck: false, backups: [], walFiles: [], problems: [] };
    await copyTail({ ...pass, ...notes }, await listTail(from), new Set());
  };

  await streamAndMirror(before, wal('a'), [0, 100, 200]);
  await streamAndMirror(after, wal(byte), cuts);
  const { bytes, length, isBroken } = (await to.stream.read(NAME))!;
  expect({ length, isBroken }).toEqual(expected);
  expect(bytes.subarray(0, length)).toEqual(wal('a').subarray(0, length));
});
