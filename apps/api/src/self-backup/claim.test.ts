import { expect, it } from 'vitest';

import { judgeClaim, type Claim, type Place, type Writer } from './claim.js';

const WRITER: Writer = {
  serverId: 'us',
  predecessors: ['lost'],
  address: '/self',
  copyNumber: 7,
  copyId: 'our 7th',
  attempts: ['tried'],
};
const NEW = { serverId: 'new', predecessors: [], address: null, copyNumber: 0, copyId: null };
const EMPTY: Place = { address: '/self', mayLookEmpty: true, numbers: [], newest: undefined };

function holding(number: number, serverId: string, id: string) {
  return { numbers: [number], newest: { number, serverId, id } };
}

it.each<[string, Claim, Partial<Writer>, Partial<Place>]>([
  ['a new server in a new place', 'begins', NEW, {}],
  ['a server whose place has changed', 'begins', {}, { address: '/other' }],
  ['its own last copy', 'follows', {}, holding(7, 'us', 'our 7th')],
  ['one that it wrote just before a kill', 'follows', {}, holding(8, 'us', 'tried')],
  ['an earlier one, its last being damaged', 'begins', {}, holding(6, 'us', 'our 6th')],
  ['the server that it was recovered from', 'begins', {}, holding(9, 'lost', 'late')],
  ["a new server in a lost one's place", 'foreign', NEW, holding(7, 'us', 'our 7th')],
  ['its successor', 'foreign', {}, holding(8, 'heir', 'theirs')],
  ['another fleet with few copies', 'foreign', {}, holding(1, 'other', 'theirs')],
  ['a database that was rolled back', 'foreign', {}, holding(9, 'us', 'forgotten')],
  ['a twin that has written its number', 'foreign', {}, holding(7, 'us', "the twin's")],
  ['an unmounted directory', 'vanished', {}, {}],
  ['an emptied bucket', 'begins', {}, { mayLookEmpty: false }],
  ['its own copies, all damaged', 'begins', {}, { numbers: [7, 6] }],
  ['damaged copies beyond its own', 'unreadable', {}, { numbers: [8, 7] }],
  ['a new server among damaged copies', 'unreadable', NEW, { numbers: [1] }],
])('judges %s as "%s"', (_, claim, writer, place) => {
  expect(judgeClaim({ ...WRITER, ...writer }, { ...EMPTY, ...place })).toBe(claim);
});
