import { expect, it } from 'vitest';

import { scratchDirectory } from '#repository/testing/scratch';

import { DirectoryStore } from './directory/directory-store.js';
import { backoff } from './retry.js';
import { RetryingStore } from './retrying-store.js';

/** A real store whose first calls of one method do their work and then fail. */
function flaky(method: 'get' | 'create' | 'put', failures: number, code = 'EIO') {
  const inner = new DirectoryStore(scratchDirectory());
  const original = inner[method].bind(inner) as (...args: unknown[]) => Promise<never>;
  const seen = { calls: 0 };
  inner[method] = async (...args: unknown[]) => {
    const result = await original(...args);
    if (++seen.calls <= failures) throw Object.assign(new Error(code), { code });
    return result;
  };
  return { seen, store: new RetryingStore(inner, { attempts: 4, firstPause: 1 }) };
}

it('tries again after a passing error, but not for ever', async () => {
  const passing = flaky('get', 3);
  await passing.store.put('a', Buffer.from('x'));
  expect(await passing.store.get('a')).toEqual(Buffer.from('x'));

  const lasting = flaky('get', 4);
  await expect(lasting.store.get('a')).rejects.toThrow('EIO');
  expect(lasting.seen.calls).toBe(4);
});

it('does not try again on a full disk', async () => {
  const { store, seen } = flaky('put', 1, 'ENOSPC');
  await expect(store.put('a', Buffer.from('x'))).rejects.toThrow('ENOSPC');
  expect(seen.calls).toBe(1);
});

it("knows its own object from a rival's when a create seemed to fail", async () => {
  expect(await flaky('create', 1).store.create('a', Buffer.from('ours'))).toBe(true);

  const { store } = flaky('create', 1);
  await store.put('a', Buffer.from('theirs'));
  expect(await store.create('a', Buffer.from('ours'))).toBe(false);
});

it('doubles its pause up to a limit, with jitter', () => {
  const pauses = (attempt: number) => Array.from({ length: 50 }, () => backoff(attempt, 100, 1000));
  expect(pauses(3).every((pause) => pause >= 200 && pause <= 400)).toBe(true);
  expect(pauses(9).every((pause) => pause >= 500 && pause <= 1000)).toBe(true);
  expect(new Set(pauses(1)).size).toBeGreaterThan(1);
});
