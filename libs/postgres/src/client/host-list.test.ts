import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

import { afterEach, describe, expect, it, vi } from 'vitest';

import { PgmusterError } from '#common/errors';
import { GIB } from '#common/units';

import { choosePrimary, chooseStandby, type Answer, type Choice } from './choose-server.js';
import { addressOf, serversOf, type HostList } from './host-list.js';

afterEach(() => void vi.unstubAllEnvs());

describe('a list of hosts', () => {
  const addresses = async (list: HostList): Promise<string> =>
    (await serversOf(list)).map(addressOf).join(' ');

  it.each<[HostList, string]>([
    [{ host: 'a,b', port: 1 }, 'a:1 b:1'],
    [{ host: 'a, b', port: [1, 2] }, 'a:1 b:2'],
    [{ host: 'a,a', port: [1, 2] }, 'a:1 a:2'],
    [{ host: 'a,a', port: 1 }, 'a:1'],
    [{ host: '::1,/run/pg', port: 1 }, '[::1]:1 /run/pg:1'],
    [{ dbname: 'host=a,b port=7' }, 'a:7 b:7'],
  ])('reads %j', async (list, expected) => expect(await addresses(list)).toBe(expected));

  it.each<[HostList, string]>([
    [{ host: 'a,b,c', port: [1, 2] }, 'there are 2 ports for 3 host(s)'],
    [{ host: 'a', port: [1, 2] }, 'there are 2 ports for 1 host(s)'],
    [{ host: 'a,' }, 'the list of hosts has an empty item'],
    [{ host: 'a,b', variables: { PGHOSTADDR: '::1' } }, 'PGHOSTADDR does not go with'],
  ])('refuses %j', (list, message) => expect(serversOf(list)).rejects.toThrow(message));

  it("comes from libpq's variables", async () => {
    vi.stubEnv('PGHOST', 'a,b');
    vi.stubEnv('PGPORT', '1,2');
    expect(await addresses({})).toBe('a:1 b:2');
  });

  it('leaves one server as it was given, a socket directory with a comma too', async () => {
    const host = await mkdtemp(join(tmpdir(), 'a,b'));
    const one = { host, port: 1, dbname: 'dbname=shop' };
    expect(await serversOf(one)).toEqual([one]);
    await rm(host, { recursive: true });
  });
});

describe('choosing a server', () => {
  const error = new PgmusterError('CONNECTION_FAILED', 'no', { hint: '' });
  const own = { systemIdentifier: 1n, timeline: 2, position: GIB, isDelayed: false };
  const KINDS = {
    primary: { ...own, state: 'primary' },
    former: { ...own, state: 'primary', timeline: 1 },
    standby: { ...own, state: 'standby' },
    astray: { ...own, state: 'standby', timeline: 1 },
    behind: { ...own, state: 'standby', position: 0 },
    delayed: { ...own, state: 'standby', isDelayed: true },
    stranger: { ...own, state: 'primary', systemIdentifier: 2n, timeline: 9 },
    down: { state: 'down', error },
    refusing: { state: 'refusing', error },
  } as const;
  const answersOf = (kinds: string): Answer[] =>
    kinds.split(' ').map((kind, i) => ({
      ...KINDS[kind as keyof typeof KINDS],
      address: 'abc'[i]!,
      connection: {},
    }));
  const outcome = (choice: Choice): string =>
    'server' in choice ? choice.server.address : choice.refusal.code;

  it.each([
    ['standby primary', 'b', 'a'],
    ['down primary standby', 'b', 'c'],
    ['refusing primary', 'b', 'STANDBY_NOT_READY'],
    ['stranger primary', 'b', 'STANDBY_NOT_READY'],
    ['primary behind standby', 'a', 'c'],
    ['primary delayed astray', 'a', 'STANDBY_NOT_READY'],
    ['former primary standby', 'CLUSTER_NOT_READY', 'CLUSTER_NOT_READY'],
    ['former down standby', 'CLUSTER_NOT_READY', 'CLUSTER_NOT_READY'],
    ['down standby', 'CONNECTION_FAILED', 'CONNECTION_FAILED'],
    ['stranger standby', 'CONNECTION_FAILED', 'CONNECTION_FAILED'],
    ['stranger down', 'WRONG_CLUSTER', 'WRONG_CLUSTER'],
  ])('of %s gives the primary %s and the standby %s', (kinds, primary, standby) => {
    expect(outcome(choosePrimary(answersOf(kinds), 1n))).toBe(primary);
    expect(outcome(chooseStandby(answersOf(kinds), 1n))).toBe(standby);
  });

  it('needs the servers to agree when no repository says which cluster is meant', () => {
    expect(outcome(choosePrimary(answersOf('standby primary'), undefined))).toBe('b');
    expect(outcome(choosePrimary(answersOf('standby stranger'), undefined))).toBe('WRONG_CLUSTER');
  });
});
