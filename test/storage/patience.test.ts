import { writeFileSync } from 'node:fs';

import { expect, it } from 'vitest';

import { HOUR } from '#common/units';

import { s3Error } from '../../sandbox/s3.js';
import { s3Store, sometimes } from '../support/s3.js';

const any = () => true;
const TEXT = Buffer.from('text');

function patience(limit: number) {
  const [said, stop] = [[] as string[], new AbortController()];
  return { limit, said, stop, signal: stop.signal, log: (_, line: string) => said.push(line) };
}

it('waits out an outage, and says when it waits and when that is over', async () => {
  const waiting = patience(HOUR);
  const { server, store } = await s3Store(waiting);
  server.fault = (call, pass) => (waiting.said.length > 0 ? pass(call) : s3Error(503, 'SlowDown'));
  await store.put('k', TEXT);
  expect(waiting.said).toEqual([
    expect.stringMatching(/^waiting for the repository, for up to .*SlowDown/),
    'the repository answers again',
  ]);
});

it('gives up at its limit, and when it is interrupted', async () => {
  const brief = await s3Store(patience(300));
  brief.server.fault = () => s3Error(503, 'SlowDown');
  await expect(brief.store.get('k')).rejects.toMatchObject({ code: 'STORAGE_UNAVAILABLE' });

  const waiting = patience(HOUR);
  const { server, store } = await s3Store(waiting);
  server.fault = () => (waiting.stop.abort(), s3Error(503, 'SlowDown'));
  await expect(store.get('k')).rejects.toMatchObject({ name: 'AbortError' });
});

it('tries a slow request again beside itself', async () => {
  const { server, store } = await s3Store();
  await store.put('k', TEXT);
  await store.get('k');
  let isFirstOpen = false;
  server.fault = sometimes(any, () => ((isFirstOpen = true), new Promise(() => {})));
  expect([await store.get('k'), isFirstOpen]).toEqual([TEXT, true]);
  expect(server.calls.filter(({ method }) => method === 'GET')).toHaveLength(3);
});

it('fetches credentials that have expired again, and fails at once when there are no others', async () => {
  const { server, store } = await s3Store(patience(HOUR));
  await store.put('k', TEXT);
  server.fault = (call, pass) =>
    String(call.headers.authorization).includes('=fresh/')
      ? pass(call)
      : s3Error(400, 'ExpiredToken');
  await expect(store.get('k')).rejects.toMatchObject({ code: 'PERMISSION_DENIED' });

  writeFileSync(
    server.env.AWS_SHARED_CREDENTIALS_FILE,
    '[default]\naws_access_key_id = fresh\naws_secret_access_key = other\n',
  );
  expect(await store.get('k')).toEqual(TEXT);
});

it('asks again after a 409 on a conditional put, which names no winner', async () => {
  const { server, store } = await s3Store();
  server.fault = sometimes(any, () => s3Error(409, 'ConditionalRequestConflict'), 2);
  expect([await store.create('k', TEXT), await store.get('k')]).toEqual([true, TEXT]);
});

it("signs by the store's clock when this host's is off", async () => {
  const { server, store } = await s3Store();
  const there = () => Date.now() + 3 * HOUR;
  server.fault = async (call, pass) => {
    const stamp = String(call.headers['x-amz-date']);
    const signedAt = Date.parse(stamp.replace(/(....)(..)(.....)(..)/, '$1-$2-$3:$4:'));
    const isSkewed = Math.abs(signedAt - there()) > HOUR / 4;
    const reply = isSkewed ? s3Error(403, 'RequestTimeTooSkewed') : await pass(call);
    return { ...reply, headers: { ...reply.headers, date: new Date(there()).toUTCString() } };
  };
  await store.put('k', TEXT);
  expect(await store.get('k')).toEqual(TEXT);
});
