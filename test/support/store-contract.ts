import { randomBytes } from 'node:crypto';

import { expect, it } from 'vitest';

import { mapConcurrently } from '#common/concurrency';
import { MIB } from '#common/units';
import { contentsOf } from '#storage/folder-contents';
import type { ObjectStore } from '#storage/object-store';

const bytes = (text: string) => Buffer.from(text);

/** The tests that every driver passes. `open` gives an empty store. */
export function storeContract(open: () => Promise<ObjectStore>) {
  it('returns what was put last, and undefined for what is absent', async () => {
    const store = await open();
    await store.put('a/b', bytes('one'));
    await store.put('a/b', bytes('three'));
    expect(await store.get('a/b')).toEqual(bytes('three'));
    expect(await store.stat('a/b')).toMatchObject({ size: 5 });
    expect([await store.get('a/c'), await store.stat('x/y')]).toEqual([undefined, undefined]);
  });

  it('lets exactly one of many racing creators win', async () => {
    const store = await open();
    const won = await Promise.all(
      Array.from({ length: 20 }, (_, i) => store.create('k/race', bytes(String(i)))),
    );
    expect(won.filter(Boolean)).toHaveLength(1);
    expect(await store.get('k/race')).toEqual(bytes(String(won.indexOf(true))));
  });

  it('shows a streamed object only once it is committed', async () => {
    const store = await open();
    {
      await using abandoned = await store.openWriter('p/abandoned');
      await using writer = await store.openWriter('p/whole');
      await abandoned.append(bytes('x'));
      await writer.append(bytes('0123'));
      await writer.append(bytes('4567'));
      expect([await store.list('p/'), await store.children('p/')]).toEqual([[], []]);
      await writer.commit();
    }
    expect(await store.list('p/')).toEqual(['p/whole']);

    await using reader = await store.openReader('p/whole');
    await using absent = await store.openReader('p/abandoned');
    const into = Buffer.alloc(4, '.');
    expect([
      await reader.read(5, into),
      await reader.read(9, into),
      await absent.read(0, into),
    ]).toEqual([3, 0, 0]);
    expect(into.toString()).toBe('567.');
  });

  it('streams an object of several parts, and reads any range of it', async () => {
    const store = await open();
    const data = randomBytes(17 * MIB + 5);
    await using writer = await store.openWriter('p/large');
    for (let at = 0; at < data.length; at += 3 * MIB) {
      await writer.append(data.subarray(at, at + 3 * MIB));
    }
    await writer.commit();

    await using reader = await store.openReader('p/large');
    for (const offset of [0, MIB, 8 * MIB - 7, 16 * MIB + 9, 3]) {
      const into = Buffer.alloc(MIB);
      const length = await reader.read(offset, into, data.length);
      expect(into.subarray(0, length).equals(data.subarray(offset, offset + MIB))).toBe(true);
    }
  });

  it('lists and deletes more keys than one request takes', async () => {
    const store = await open();
    const keys = Array.from({ length: 1010 }, (_, i) => `m/${1000 + i}`);
    await mapConcurrently(keys, 8, (key) => store.put(key, bytes('x'), { durable: false }));
    expect(await store.list('m/')).toEqual(keys);
    expect(await store.children('m/')).toHaveLength(keys.length);

    await store.delete(keys.slice(1));
    expect(await store.list('m/')).toEqual([keys[0]]);
  });

  it('shows an object only after the one before it, and never if that fails', async () => {
    const store = await open();
    const [first, doomed] = [Promise.withResolvers(), Promise.withResolvers()];
    const second = store.create('o/second', randomBytes(MIB), { after: first.promise });
    const never = store.create('o/never', randomBytes(MIB), { after: doomed.promise });
    await store.put('o/meanwhile', randomBytes(2 * MIB));
    expect(await store.list('o/')).toEqual(['o/meanwhile']);

    // On a slow disk the store has not yet begun to wait for it.
    doomed.promise.catch(() => {});
    doomed.reject(new Error('the one before it has failed'));
    await expect(never).rejects.toThrow('the one before it');
    first.resolve(undefined);
    expect(await second).toBe(true);
    expect(await store.list('o/')).toEqual(['o/meanwhile', 'o/second']);
  });

  it('gives the sizes and times of the objects in chosen folders', async () => {
    const store = await open();
    const keys = ['a/1', 'a-b/1', 'b/1', 'b/22', 'c/1', 'd/deep/333'];
    for (const key of keys) await store.put(`top/${key}`, bytes(key));
    const found = await Array.fromAsync(contentsOf(store, 'top/', ['d', 'a', 'bb', 'b', 'z']));
    expect(found.map(([name, objects]) => [name, objects.map(({ size }) => size)])).toEqual([
      ['a', [3]],
      ['b', [3, 4]],
      ['bb', []],
      ['d', [10]],
      ['z', []],
    ]);
    const [{ key, modifiedAt }] = found[0][1];
    // A reply's header has whole seconds, and a listing may have more.
    expect(Math.abs(modifiedAt - (await store.stat(key))!.modifiedAt)).toBeLessThan(1000);
  });

  it('lists and deletes by prefix', async () => {
    const store = await open();
    for (const key of ['w/2/b', 'w/1/a', 'w/1/c', 'wx/d']) await store.put(key, bytes(''));
    expect(await store.list('w/')).toEqual(['w/1/a', 'w/1/c', 'w/2/b']);
    expect(await store.children('w/')).toEqual(['1', '2']);

    await store.delete(['w/2/b', 'never/there']);
    await store.deletePrefix('w/1/');
    expect([await store.list('w/'), await store.list('wx/')]).toEqual([[], ['wx/d']]);
  });
}
