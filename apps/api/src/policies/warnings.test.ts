import { expect, it } from 'vitest';

import { governedBy } from './governing.js';
import { doubtAboutCron, warningsOfFit } from './warnings.js';

it.each([
  ['* 2 * * *', 'every minute.*"0 2 \\* \\* \\*"'],
  ['* * * * 0', 'every minute.*"0 \\* \\* \\* 0"'],
  ['*/1 2 * * *', 'every minute'],
  ['* 0 2 * * *', 'every second.*"0 0 2 \\* \\* \\*"'],
  ['* * 2 * * *', 'every second.*"0 0 2 \\* \\* \\*"'],
  ['0 * 2 * * *', 'every minute.*"0 0 2 \\* \\* \\*"'],
])('doubts %s', (cron, doubt) => {
  expect(doubtAboutCron(cron)).toMatch(new RegExp(doubt));
});

it.each(['0 2 * * *', '*/10 * * * *', '* * * * *', '0 * * * * *', '*/2 * * * * *', '@daily'])(
  'takes %s as it is',
  (cron) => {
    expect(doubtAboutCron(cron)).toBeNull();
  },
);

const shared = { name: 'shared', selector: { env: 'prod' }, schedules: { full: '0 2 * * *' } };
const clusters = [
  { name: 'orders', labels: { env: 'prod' }, members: [{ name: 'db-1' }, { name: 'spare' }] },
  { name: 'users', labels: { env: 'prod' }, members: [{ name: 'db-2' }] },
];

it.each<[object, ...string[]]>([
  [{ cluster: 'orders', schedules: { full: '0 3 * * *' }, drillAgent: 'spare' }],
  [{ cluster: 'orders', backupsElsewhere: true }],
  [{ cluster: 'orders' }, 'it schedules no backups, and hides the policy "shared" from orders'],
  [{ cluster: 'ordres' }, 'there is no cluster "ordres"'],
  [{ selector: { env: 'pord' } }, 'it governs no cluster at present'],
  [{ selector: {} }, 'it governs no cluster at present'],
  [
    { cluster: 'users', backupsElsewhere: true, drillAgent: 'spare' },
    'no agent "spare" serves users, so drills would fail',
  ],
])('judges how %j fits the fleet', (spec, ...warnings) => {
  const policy = { name: 'own', ...spec };
  const governed = governedBy([policy, shared], clusters).get('own') ?? [];
  expect(warningsOfFit(policy, governed)).toEqual(warnings);
});
