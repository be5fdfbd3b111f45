import { expect, it } from 'vitest';

import { reportOn, type Extension } from './lock-report.js';

const [MAY, JUNE] = [Date.UTC(2030, 4, 15), Date.UTC(2030, 5, 15)];
const WHOLE: Extension = {
  wanted: [MAY, JUNE],
  extended: [MAY, JUNE],
  seen: 7,
  gone: [],
  hasManifests: true,
  hasOldVersions: true,
};

it.each<[Partial<Extension>, string, RegExp]>([
  [{}, 'info', /^all that .* until 2030-05-.* the latest needs until 2030-06-/],
  [{ wanted: [JUNE], extended: [JUNE] }, 'info', /^all that .* until 2030-06-\S+$/],
  [{ extended: [JUNE] }, 'info', /^has extended the locks of 7 object\(s\), up to 2030-06-\S+$/],
  [{ hasManifests: false }, 'info', /^has extended .*without the passphrase/],
  [{ hasOldVersions: false }, 'warning', /^has extended .*s3:ListBucketVersions/],
  [{ gone: ['a.pack'] }, 'warning', /^1 object\(s\) .* "a\.pack"/],
])('reports on a run with %j', (change, level, line) => {
  expect(reportOn({ ...WHOLE, ...change })).toEqual([level, expect.stringMatching(line)]);
});
