import { expect, it } from 'vitest';

import { objectionToCopy, type Place } from './copy-places.js';

const PLACES: Place[] = [
  { path: '/srv/restores', use: 'restore root' },
  { path: '/srv/restores/fast/ssd', use: 'restore root' },
  { path: '/srv/restores/tmp/scratch', use: 'scratch' },
  { path: '/srv/restores/state', use: 'state' },
  { path: '/srv/restores/team/monday', use: 'copy' },
  { path: '/srv/restores/staging', use: 'named copy' },
];

it.each([
  ['/srv/restores/new', undefined],
  ['/srv/restores/team/tuesday', undefined],
  ['/srv/restores/team/monday', undefined],
  ['/srv/restores/team/monday-2', undefined],
  ['/srv/restores/tmp/scratch/new', undefined],
  ['/srv/restores', "it is one of the agent's restore roots"],
  ['/srv/restores/fast', `it holds "/srv/restores/fast/ssd", one of the agent's restore roots`],
  ['/srv/restores/tmp/scratch', "it is the agent's scratch space"],
  ['/srv/restores/tmp', `it holds "/srv/restores/tmp/scratch", the agent's scratch space`],
  ['/srv/restores/state', "it is the agent's own records"],
  ['/srv/restores/team', 'it holds "/srv/restores/team/monday", another copy'],
  ['/srv/restores/team/monday/base', 'it lies in "/srv/restores/team/monday", another copy'],
  ['/srv/restores/staging', "it is the directory of a copy in the agent's file"],
  [
    '/srv/restores/staging/x',
    `it lies in "/srv/restores/staging", the directory of a copy in the agent's file`,
  ],
  [
    '/srv/restores/pgmuster-drill.1/x',
    'the agent gives such names to its drills, and deletes them',
  ],
])('judges %s as the directory of a copy', (path, objection) => {
  expect(objectionToCopy(path, PLACES)).toBe(objection);
});
