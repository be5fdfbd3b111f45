import { expect, it } from 'vitest';

import { MIB, sum } from '#common/units';
import { segmentName } from '#postgres/wal/wal-name';
import { RemoteStore } from '#storage/remote/remote-store';

import { archivedKey } from '../wal/wal-names.js';
import { measureFolders, spaceOf } from './measure.js';
import { EMPTY_INDEX } from './size-index.js';

const SEGMENT = 16 * MIB;

/** A bucket that answers 1,000 keys to a request, and a meter that remembers its last index. */
function meteredBucket() {
  const sizes = new Map<string, number>();
  const revisions = new Map<string, number>();
  let keys: string[] = [];
  let requests = 0;
  const driver = {
    async children(prefix: string) {
      const under = keys.filter((key) => key.startsWith(prefix));
      const names = [...new Set(under.map((key) => key.split('/')[1]))];
      requests += Math.max(1, Math.ceil(names.length / 1000));
      return names;
    },
    async *pages(prefix: string, after = '') {
      const left = keys.filter((key) => key > after && key.startsWith(prefix));
      do {
        requests++;
        yield left.splice(0, 1000).map((key) => ({ key, size: sizes.get(key), modifiedAt: 0 }));
      } while (left.length > 0);
    },
  };
  const store = new RemoteStore(driver, driver, undefined);
  const repository = { store, cluster: { walSegmentSize: SEGMENT } };
  let index = EMPTY_INDEX;

  const eachSegment = (from: number, to: number, timeline: number, act) => {
    for (let number = from; number < to; number++) {
      act(archivedKey(segmentName({ timeline, number }, SEGMENT)), 1000 + (number % 977));
    }
  };
  return {
    archive: (from: number, to: number, timeline = 1) =>
      eachSegment(from, to, timeline, (key, size) => sizes.set(key, size)),
    expire: (from: number, to: number, timeline = 1) =>
      eachSegment(from, to, timeline, (key) => sizes.delete(key)),
    backUp(id: string) {
      for (const name of ['0.pack', '1.pack', 'manifest']) sizes.set(`backups/${id}/${name}`, 5000);
      revisions.set(id, 3);
    },
    /** Fails unless the figures are exact. Resolves to the number of requests. */
    async measure() {
      keys = [...sizes.keys()].sort();
      requests = 0;
      index = await measureFolders(repository, index, revisions);
      const { backupBytes, walBytes } = spaceOf(index, { wal: [], otherBytes: 0 });
      expect(backupBytes + walBytes).toBe(sum(sizes.values(), Number));
      return requests;
    },
  };
}

it("asks a bucket as much for a day's work after 400 days as after 10", async () => {
  const costs = [];
  for (const days of [10, 400]) {
    const bucket = meteredBucket();
    bucket.archive(10, days * 256 + 10);
    for (let day = 0; day < days; day++) bucket.backUp(String(1000 + day));
    const first = await bucket.measure();

    bucket.archive(days * 256 + 10, days * 256 + 266);
    bucket.expire(10, 266);
    bucket.backUp('9999');
    costs.push({ first, next: await bucket.measure() });
  }
  expect(costs).toEqual([
    { first: 6, next: 6 },
    { first: 107, next: 6 },
  ]);
});

it('stays exact through gaps that are filled, forks, and islands that retention leaves', async () => {
  const bucket = meteredBucket();
  bucket.archive(0, 2000);
  bucket.archive(2100, 6000);
  await bucket.measure();
  for (const change of [
    () => bucket.archive(2000, 2100),
    () => bucket.archive(4000, 5000, 2),
    () => bucket.archive(6000, 6144),
    () => bucket.archive(6144, 6145),
    () => bucket.expire(300, 1500),
    () => bucket.expire(1500, 1792),
    () => bucket.expire(1800, 2100),
    () => bucket.expire(4010, 6145),
    () => bucket.expire(0, 3000),
    () => bucket.expire(4000, 5000, 2),
  ]) {
    change();
    await bucket.measure();
  }
});
