import { expect, it } from 'vitest';

import { healthOf, type Vitals } from './judge.js';

const NOW = Date.parse('2026-03-04T12:00:00Z');
const [window, gap] = [{}, { firstSegment: '000000010000000000000007', windowsBefore: 1 }];
const failure = { code: 'IO_ERROR', message: 'it broke', facts: {}, hint: 'Mend it.' };
const primary = { name: 'db-1', role: 'primary', online: true };

const WELL = {
  agents: [primary],
  problem: null,
  lastBackup: { damage: null },
  archiver: { failing: false },
  timelines: [{ windows: [window], gaps: [] }],
  recoverableUntil: '2026-03-04T11:50:00Z',
  rpo: '10m',
  corrupt: 0,
  drillError: null,
  backupError: null,
};

it.each([
  [{}, 'ok'],
  [{ rpo: '9m' }, 'critical', 'RPO_MISSED'],
  [{ recoverableUntil: null }, 'critical', 'NO_BACKUP'],
  [{ problem: failure }, 'critical', 'REPOSITORY_UNREADABLE'],
  [{ archiver: { failing: true, backlog: 3 } }, 'critical', 'ARCHIVER_FAILING'],
  [{ timelines: [{ windows: [window], gaps: [gap] }] }, 'critical', 'WAL_GAP'],
  [
    {
      timelines: [
        { living: true, windows: [window], gaps: [{ ...gap, reason: 'wal_level = minimal' }] },
        { windows: [window], gaps: [] },
      ],
    },
    'critical',
    'WAL_GAP',
  ],
  [
    {
      timelines: [
        { living: true, windows: [window], gaps: [] },
        { windows: [window], gaps: [gap] },
      ],
    },
    'warning',
    'WAL_GAP',
  ],
  [{ timelines: [{ windows: [window, window], gaps: [gap] }] }, 'warning', 'WAL_GAP'],
  [{ agents: [primary, { ...primary, name: 'db-2' }] }, 'critical', 'TWO_PRIMARIES'],
  [{ corrupt: 1 }, 'critical', 'CORRUPTION'],
  [
    { lastBackup: { damage: { count: 1, pages: [{ file: 'base/5/1', block: 0 }] } } },
    'critical',
    'CORRUPTION',
  ],
  [{ agents: [{ ...primary, online: false }] }, 'critical', 'AGENT_SILENT'],
  [
    { agents: [primary, { name: 'db-2', online: false }], drillError: failure },
    'critical',
    'DRILL_FAILED',
    'AGENT_SILENT',
  ],
  [{ backupError: failure }, 'warning', 'BACKUP_FAILED'],
  [
    { agents: [{ ...primary, keptShortage: { path: '/data', freeShare: 0.12, bytes: 1 } }] },
    'warning',
    'WAY_BACK_AT_RISK',
  ],
])('judges %j', (change, ...expected) => {
  const { status, reasons } = healthOf({ ...WELL, ...change } as unknown as Vitals, NOW);
  expect([status, ...reasons.map(({ code }) => code)]).toEqual(expected);
});
