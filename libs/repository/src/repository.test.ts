import { describe, expect, it } from 'vitest';

import { encodeDocument } from './document.js';
import { recordKey } from './layout.js';
import { thisProcess } from './leases/lease-holder.js';
import { readManifest, writeManifest } from './packs/manifest.js';
import { Repository } from './repository.js';
import { CLUSTER, scratchRepository } from './testing/scratch.js';

const FULL = { mode: 'full', startedAt: Date.UTC(2026, 2, 4), compressed: true } as const;

it('keeps all 64 bits of the system identifier, and refuses a newer format by name', async () => {
  const { store } = await scratchRepository();
  expect((await Repository.open(store)).cluster).toEqual(CLUSTER);

  await store.put('repository.json', encodeDocument({ format: 3 }));
  await expect(Repository.open(store)).rejects.toMatchObject({
    code: 'FORMAT_TOO_NEW',
    facts: { format: 3 },
  });
});

describe('records', () => {
  it('read back as written', async () => {
    const { records } = await scratchRepository();
    const wal = { timeline: 10, start: 2n ** 60n + 1n, stop: 2n ** 60n + 9n };
    const done = await records.revise(await records.begin(FULL), {
      status: 'DONE',
      wal,
      endedAt: 1234,
    });
    expect((await records.load()).backups).toEqual([done]);
  });

  it('refuse a writer who has missed a change, even after a purge', async () => {
    const { records } = await scratchRepository();
    const running = await records.begin(FULL);
    const deleted = await records.revise(running, { status: 'DELETED' });
    expect(await records.revise(running, { status: 'DONE' })).toBe(undefined);

    await records.erase(deleted!);
    expect(await records.revise(running, { status: 'DONE' })).toBe(undefined);
    expect((await records.load()).backups).toEqual([]);
  });

  it('are reported when no revision can be read', async () => {
    const { records, store } = await scratchRepository();
    const { id } = await records.begin(FULL);
    await store.put(recordKey(id, 1), Buffer.from('{}'));
    expect(await records.load()).toMatchObject({ backups: [], unreadable: [id] });
  });
});

describe('leases', () => {
  const lock = { operation: 'backup', exclusive: 'backup' };
  const foreign = (expiresAt: number) =>
    encodeDocument({
      operation: 'backup',
      lock: 'backup',
      holds: ['x'],
      whileAlive: true,
      holder: { ...thisProcess(), host: 'elsewhere' },
      expiresAt,
    });

  it('give a lock to at most one of many rivals, and free it afterwards', async () => {
    const { leases } = await scratchRepository();
    const tries = await Promise.allSettled(Array.from({ length: 6 }, () => leases.acquire(lock)));
    const won = tries.filter((result) => result.status === 'fulfilled');
    expect(won.length).toBeLessThanOrEqual(1);

    for (const { value } of won) await value[Symbol.asyncDispose]();
    await using _lease = await leases.acquire(lock);
    await expect(leases.acquire(lock)).rejects.toMatchObject({ code: 'LOCKED' });
  });

  it("respect another host's until it expires", async () => {
    const { leases, store } = await scratchRepository();
    await store.put('leases/other.json', foreign(Date.now() + 60_000));
    await expect(leases.acquire(lock)).rejects.toMatchObject({
      code: 'LOCKED',
      facts: { host: 'elsewhere' },
    });
    expect(await leases.heldBackups()).toEqual(new Set(['x']));

    await store.put('leases/other.json', foreign(Date.now() - 1));
    await using _lease = await leases.acquire(lock);
    expect(await leases.heldBackups()).toEqual(new Set());
  });

  it('tell a holder whose lease was taken away', async () => {
    const { leases, store } = await scratchRepository();
    await using lease = await leases.acquire(lock);
    await store.delete([lease.key]);
    await expect(lease.assertHeld()).rejects.toMatchObject({ code: 'LEASE_LOST' });
    expect(lease.lost.aborted).toBe(true);
  });
});

describe('manifests', () => {
  const file = (path: string) => ({
    path,
    mode: 0o600,
    size: 0,
    inode: 1,
    mtime: 2,
    ctime: 3,
    pieces: [],
  });

  it('stream any number of files', async () => {
    const { store } = await scratchRepository();
    const files = Array.from({ length: 40_000 }, (_, i) => file(`base/1/"${i}\n€`));
    const ref = await writeManifest({ store, cipher: undefined }, 'id', 'manifest', {
      directories: [],
      groups: [],
      files,
    });

    const read: object[] = [];
    await readManifest({ store, cipher: undefined }, 'id', ref, {
      file: (entry) => read.push(entry),
    });
    expect(JSON.stringify(read)).toBe(JSON.stringify(files));
  });

  it.each(['../x', '/etc/passwd', 'a/../../x', 'a//b', '', '.'])(
    'refuse the path %j',
    async (path) => {
      const { store } = await scratchRepository();
      const ref = await writeManifest({ store, cipher: undefined }, 'id', 'manifest', {
        directories: [],
        groups: [],
        files: [file(path)],
      });
      await expect(readManifest({ store, cipher: undefined }, 'id', ref)).rejects.toMatchObject({
        code: 'CORRUPT_DATA',
      });
    },
  );
});
