import { expect, it } from 'vitest';

import { judgePresence, type Presence, type ServerEvidence } from './presence.js';

/** As from a container that shares only the data directory. */
const NOTHING: ServerEvidence = {
  process: 'none',
  workers: 'unseen',
  memory: 'absent',
  socket: 'absent',
  isCopied: false,
  isFromBeforeBoot: false,
  isOnNetwork: false,
};

it.each<[string, Presence, Partial<ServerEvidence>]>([
  ['a server beside us', 'here', { process: 'server', workers: 'some', memory: 'held' }],
  ['one whose clock was stepped', 'here', { process: 'server', isFromBeforeBoot: true }],
  ['one that we may not look into', 'here', { process: 'opaque', memory: 'held' }],
  ['a system without /proc', 'here', { process: 'opaque', memory: 'unknown' }],
  ['a container seen from its host', 'elsewhere', { process: 'other', workers: 'some' }],
  ['another container of the pod', 'elsewhere', { memory: 'attached' }],
  ['the same, with its id taken here', 'elsewhere', { process: 'opaque', memory: 'attached' }],
  ['a container that shares its socket', 'elsewhere', { socket: 'answers' }],
  ['the same, with a stepped clock', 'elsewhere', { socket: 'answers', isFromBeforeBoot: true }],
  ['children of a killed server', 'elsewhere', { workers: 'some', memory: 'attached' }],
  ['a killed server', 'gone', { memory: 'abandoned' }],
  ['the same, on NFS', 'gone', { memory: 'abandoned', isOnNetwork: true }],
  ['a restarted container', 'gone', { process: 'other', socket: 'refuses' }],
  ['a host on which nothing works there', 'gone', { workers: 'none' }],
  ['an id taken after a power cut', 'gone', { process: 'other', isFromBeforeBoot: true }],
  ['the same, by another server', 'gone', { process: 'opaque', isFromBeforeBoot: true }],
  ['a snapshot', 'gone', { process: 'neighbour', memory: "a neighbour's", socket: 'answers' }],
  ['a copy of a running cluster', 'gone', { process: 'opaque', memory: 'held', isCopied: true }],
  ['a container that shares nothing else', 'unknown', {}],
  ['the same, with its id taken here', 'unknown', { process: 'neighbour' }],
  ['a server that only may be this one', 'unknown', { process: 'opaque' }],
  [
    'another host, over NFS',
    'unknown',
    { isOnNetwork: true, workers: 'none', isFromBeforeBoot: true, isCopied: true },
  ],
])('takes %s for "%s"', (_, presence, evidence) => {
  expect(judgePresence({ ...NOTHING, ...evidence })).toBe(presence);
});
