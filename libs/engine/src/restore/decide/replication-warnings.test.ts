import { expect, it } from 'vitest';

import { describeReplication, type Replication } from './replication-warnings.js';

it.each<[string, Partial<Replication>, RegExp[]]>([
  ['nothing', {}, []],
  ["a standby's slot", { slots: [{ name: 'a', kind: 'physical' }] }, [/gone: "a"\. A standby/]],
  ["the stream's", { slots: [{ name: 'pgmuster', kind: 'physical' }] }, [/stream makes it again/]],
  ['a logical slot', { slots: [{ name: 'pgmuster', kind: 'logical' }] }, [/A subscriber stops/]],
  [
    "a logical slot of Patroni's beside another",
    { slots: ['a', 'b'].map((name) => ({ name, kind: 'logical' })), permanent: ['b'] },
    [/gone: "a"\. A subscriber stops/, /anew: "b"\. A subscriber then goes on without an error/],
  ],
  ['a damaged slot', { slots: [{ name: 'a', kind: 'unknown' }] }, [/cannot be read.*"a"/]],
  [
    'both ends of logical replication',
    { publications: ['p'], subscriptions: ['s', 't', 's'] },
    [/publications "p", .*A subscriber stops/, /subscriptions "s", "t", and .*stay missing/],
  ],
])('says what a restore means for %s', (_, given, expected) => {
  const none = { slots: [], publications: [], subscriptions: [] };
  expect(describeReplication({ ...none, ...given })).toEqual(
    expected.map((pattern) => expect.stringMatching(pattern)),
  );
});
