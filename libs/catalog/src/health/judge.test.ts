import { expect, it } from 'vitest';

import { seenNow, unknownFact, type Evidence } from './evidence.js';
import { healthOf } from './judge.js';
import { ageLimit } from './limits.js';
import { HEALTH_CODES } from './reason.js';

const NOW = Date.parse('2026-03-04T12:00:00Z');
const window = { to: { time: '2026-03-04T11:50:00Z' } };
const gap = { firstSegment: '000000010000000000000007', windowsBefore: 1 };
const error = { code: 'IO_ERROR', message: 'it broke', facts: {}, hint: 'Mend it.' };
const failed = { id: 'w1', error, mirror: null };
const copy = { name: 'staging', problem: null, failure: null, dueAt: NOW };

function host(name: string | null, server = {}, more = {}) {
  const facts = {
    state: 'primary',
    systemIdentifier: '7',
    isStandby: false,
    archiving: 'on',
    refusal: null,
    ...server,
  };
  const role = ['primary', 'standby'].includes(facts.state) ? facts.state : 'stopped';
  return {
    name,
    online: true,
    role,
    server: seenNow(facts),
    archiver: { failing: false },
    ...more,
  };
}
const primary = host('db-1');
const standby = host('db-2', { state: 'standby', isStandby: true, archiving: null });
const only = (server = {}, more = {}) => ({ members: [host('db-1', server, more)] });
const beside = (server = {}, more = {}) => ({ members: [primary, host('db-2', server, more)] });

const timelines = (primarys: number, standbys: number, lagBytes: number | null = null) => ({
  members: [
    { ...primary, timeline: primarys },
    { ...standby, timeline: standbys, standby: { problem: null, lagBytes } },
  ],
});

function stored(state = {}, findings = {}, ageSeconds = 0) {
  const value = {
    lastBackup: { damage: null, startedAt: '2026-03-04T02:00:00Z' },
    timelines: [{ windows: [window], gaps: [] }],
    corrupt: 0,
    findings: {
      systemIdentifier: '7',
      corrupt: { current: [], lost: [] },
      missing: [],
      lostHistory: null,
      journalDamage: null,
      notArrived: null,
      ...findings,
    },
    ...state,
  };
  return { repository: { value, ageSeconds } };
}
const backupOf = (startedAt: string, more = {}) => stored({ lastBackup: { startedAt, ...more } });

function fleet(change = {}) {
  const well = {
    hasSchedule: true,
    failedBackup: null,
    failedDrill: null,
    drillDueAt: NOW,
    undelivered: [],
    mirrors: [],
    copies: [copy],
  };
  return { fleet: { ...well, ...change } };
}

const patroni = { problem: null, member: 'pg1', members: ['pg1'], paused: false, restore: null };

const CASES: Array<[string, object, ...string[]]> = [
  ['all is well', {}],
  ['a standby follows', { members: [primary, standby] }],
  ['a command has no data directory', { members: [], fleet: null }],
  ["a command is on a standby's host", { members: [standby], fleet: null }],

  ['the agent is silent', only({}, { online: false }), 'critical AGENT_SILENT'],
  [
    "a silent agent's facts are old",
    { ...only({ state: 'stopped' }, { online: false }), ...stored({}, {}, 999) },
    'critical AGENT_SILENT',
  ],
  [
    "a standby's agent is silent",
    beside({ state: 'standby' }, { online: false }),
    'warning AGENT_SILENT',
  ],
  ['two primaries run', beside(), 'critical TWO_PRIMARIES'],
  ['a standby is on the timeline that an undo has left', timelines(1, 2), 'warning STANDBY_ASTRAY'],
  [
    'a standby is on the timeline that a restore has left',
    timelines(2, 1),
    'warning STANDBY_ASTRAY',
  ],
  ['a standby streams its way to the new timeline', timelines(2, 1, 0)],
  ["a standby follows the primary's timeline from the archive", timelines(2, 2)],
  ['labels differ', beside({ state: 'standby' }, { labels: { a: 'b' } }), 'warning LABELS_DIFFER'],
  [
    'repositories differ',
    beside({ state: 'standby' }, { hasOtherRepository: true }),
    'warning REPOSITORIES_DIFFER',
  ],
  ['a clock is a little ahead', only({}, { clockAheadSeconds: 60 })],
  ['a clock is ahead', only({}, { clockAheadSeconds: 61 }), 'warning CLOCK_AHEAD'],
  [
    'Patroni is paused',
    only({}, { patroni: { ...patroni, paused: true } }),
    'warning PATRONI_PAUSED',
  ],
  [
    'Patroni is not seen',
    only({}, { patroni: { ...patroni, problem: 'no' } }),
    'warning PATRONI_UNSEEN',
  ],
  [
    'the kept cluster has little room',
    only({}, { keptShortage: { path: '/data', freeShare: 0.12, bytes: 1 } }),
    'warning WAY_BACK_AT_RISK',
  ],

  ['the server is stopped', only({ state: 'stopped' }), 'critical SERVER_STOPPED'],
  ['the server recovers', only({ state: 'recovering' }), 'critical SERVER_STOPPED'],
  ['a former primary is stopped', beside({ state: 'stopped' }), 'warning SERVER_STOPPED'],
  [
    'only the standby runs',
    { members: [host('db-1', { state: 'stopped' }), standby] },
    'critical SERVER_STOPPED',
  ],
  [
    "a command's standby is stopped",
    { ...only({ state: 'stopped', isStandby: true }), fleet: null },
    'warning SERVER_STOPPED',
  ],
  ['the server is paused', only({ state: 'paused' }), 'critical SERVER_PAUSED'],
  [
    'it is half restored',
    only({ state: 'half restored', systemIdentifier: null }),
    'critical RESTORE_UNFINISHED',
  ],
  [
    'the directory is of another cluster',
    only({ systemIdentifier: '8' }),
    'critical WRONG_CLUSTER',
  ],
  [
    'archiving is off',
    {
      ...only({ archiving: 'archive_mode is off' }, { archiver: { failing: true } }),
      ...stored({}, { notArrived: 'X' }),
    },
    'critical ARCHIVING_OFF',
  ],
  [
    'the archiver fails',
    only({}, { archiver: { failing: true, backlog: 3 } }),
    'critical ARCHIVER_FAILING',
  ],
  [
    'the stream is away, and another tool has the archiver',
    only({ otherArchiver: 'WAL-G' }, { archiver: { stream: { state: 'stopped', lagBytes: 1 } } }),
    'critical STREAM_BEHIND',
  ],
  [
    'a stream is the only source of WAL',
    only({ archiving: 'archive_mode is off' }, { archiver: { stream: { state: 'streaming' } } }),
  ],
  [
    'the only source of WAL is away',
    only({ archiving: 'archive_mode is off' }, { archiver: { stream: { state: 'stopped' } } }),
    'critical ARCHIVING_OFF',
    'warning STREAM_BEHIND',
  ],
  [
    'the only source of WAL has lost its slot',
    only({ archiving: 'archive_mode is off' }, { archiver: { stream: { state: 'lost' } } }),
    'critical WAL_GAP',
    'warning STREAM_BEHIND',
  ],
  [
    'a remote standby may have lost its primary',
    only({ doubt: { message: 'it is quiet', hint: 'Look.' } }),
    'warning STATE_UNKNOWN',
  ],
  [
    'the stream runs beside another tool',
    only({ otherArchiver: 'WAL-G' }, { archiver: { stream: { state: 'streaming' } } }),
  ],
  [
    'the stream is away',
    only({}, { archiver: { stream: { state: 'stopped', lagBytes: 1 } } }),
    'warning STREAM_BEHIND',
  ],

  [
    'the server refuses the login',
    only({ archiving: null, refusal: 'no' }),
    'warning STATE_UNKNOWN',
  ],
  [
    'the last look at the server is old',
    only({}, { server: { ...primary.server, ageSeconds: 76 } }),
    'warning STATE_UNKNOWN',
  ],
  ['an old agent says nothing', only({}, { server: unknownFact(error) }), 'warning STATE_UNKNOWN'],
  [
    "an old agent's server is stopped",
    only({ state: 'stopped' }, { server: unknownFact(error) }),
    'critical SERVER_STOPPED',
    'warning STATE_UNKNOWN',
  ],
  ['only a standby has an agent', { members: [standby] }, 'warning STATE_UNKNOWN'],
  ["a standby's agent asks the primary", only({ state: 'standby' })],
  [
    'no agent has a data directory',
    only({}, { role: 'none', server: null }),
    'warning STATE_UNKNOWN',
  ],

  [
    'the repository cannot be read',
    { repository: unknownFact(error) },
    'critical REPOSITORY_UNREADABLE',
  ],
  ['the repository answered lately', stored({}, {}, 75)],
  ['the repository hangs', stored({}, {}, 76), 'critical REPOSITORY_UNREADABLE'],
  ['there is no backup', stored({ timelines: [] }, { notArrived: 'X' }), 'critical NO_BACKUP'],
  ['none is validated', stored({ lastBackup: null }), 'warning BACKUP_OLD'],
  ['the backup is 26 hours old', backupOf('2026-03-03T10:00:00Z')],
  ['the backup is older', backupOf('2026-03-03T09:59:59Z'), 'critical BACKUP_OLD'],
  [
    'an old one was combined',
    backupOf('2026-03-04T11:00:00Z', { combinedFrom: { startedAt: '2026-03-01T00:00:00Z' } }),
    'critical BACKUP_OLD',
  ],
  ['it may be older', { ...backupOf('2026-03-01T00:00:00Z'), maxAge: ageLimit('8d') }],
  ['the backup is from the future', backupOf('2026-03-04T12:02:00Z'), 'warning CLOCK_AHEAD'],
  [
    'the WAL is from the future',
    stored({ timelines: [{ windows: [{ to: { time: '2026-03-05T00:00:00Z' } }], gaps: [] }] }),
    'warning CLOCK_AHEAD',
  ],
  ['the RPO is missed', { rpo: '9m' }, 'critical RPO_MISSED'],
  ['WAL goes elsewhere', stored({}, { notArrived: 'X' }), 'critical ARCHIVING_ELSEWHERE'],
  [
    'the WAL ends in a gap',
    stored({ timelines: [{ windows: [window], gaps: [gap] }] }),
    'critical WAL_GAP',
  ],
  [
    'a backup has bridged the gap',
    stored({ timelines: [{ windows: [window, window], gaps: [gap] }] }),
    'warning WAL_GAP',
  ],
  [
    'the living timeline is not the last, and has the gap',
    stored({
      timelines: [
        { living: true, windows: [window], gaps: [{ ...gap, reason: 'wal_level = minimal' }] },
        { windows: [window], gaps: [] },
      ],
    }),
    'critical WAL_GAP',
  ],
  [
    'an abandoned timeline has the gap',
    stored({
      timelines: [
        { living: true, windows: [window], gaps: [] },
        { windows: [window], gaps: [gap] },
      ],
    }),
    'warning WAL_GAP',
  ],
  ['a history file is lost', stored({}, { lostHistory: error }), 'critical WAL_GAP'],
  ['a pack is gone', stored({}, { missing: ['a.pack'] }), 'critical BACKUP_INCOMPLETE'],
  ['the journal is damaged', stored({}, { journalDamage: 'it is' }), 'critical JOURNAL_DAMAGED'],
  [
    'the newest backup is corrupt',
    stored({}, { corrupt: { current: ['b'], lost: ['a'] } }),
    'critical CORRUPTION',
  ],
  [
    'the oldest is corrupt',
    stored({}, { corrupt: { current: [], lost: ['a'] } }),
    'warning CORRUPTION',
  ],
  ['one that nothing needs is corrupt', stored({ corrupt: 1 })],
  [
    'an old agent counts a corrupt one',
    stored({ corrupt: 1, findings: null }),
    'critical CORRUPTION',
  ],
  [
    'the cluster has a damaged page',
    backupOf('2026-03-04T02:00:00Z', {
      damage: { count: 1, pages: [{ file: 'base/5/1', block: 0 }] },
    }),
    'critical CORRUPTION',
  ],

  ['a backup has failed', fleet({ failedBackup: failed }), 'warning BACKUP_FAILED'],
  [
    'a drill has failed, beside a warning',
    fleet({ failedDrill: failed, hasSchedule: false }),
    'critical DRILL_FAILED',
    'warning NO_SCHEDULE',
  ],
  ['a drill is overdue', fleet({ drillDueAt: NOW - 1 }), 'warning DRILL_OVERDUE'],
  [
    'a mirror lags',
    fleet({ mirrors: [{ problem: null, walLagSeconds: 301 }] }),
    'warning MIRROR_BEHIND',
  ],
  [
    'a refresh has failed',
    fleet({ copies: [{ ...copy, failure: error }] }),
    'warning COPY_FAILING',
  ],
  [
    'a refresh is overdue',
    fleet({ copies: [{ ...copy, dueAt: NOW - 1 }] }),
    'warning COPY_FAILING',
  ],
  [
    'two copies cannot start',
    fleet({ copies: ['a', 'b'].map((name) => ({ ...copy, name, problem: 'its port is taken' })) }),
    'warning COPY_FAILING',
  ],
  [
    'two webhooks fail',
    fleet({ undelivered: [{ webhook: 'a' }, { webhook: 'b' }] }),
    'warning ALERT_UNDELIVERED',
  ],
];

function judge(change: object) {
  const well = { ...stored(), ...fleet(), members: [primary], rpo: '10m' };
  return healthOf({ ...well, ...change } as unknown as Evidence, NOW);
}

it.each(CASES)('judges when %s', (_, change, ...expected) => {
  const { status, reasons } = judge(change);
  expect(reasons.map(({ severity, code }) => `${severity} ${code}`)).toEqual(expected);
  expect(status).toBe(expected[0]?.split(' ')[0] ?? 'ok');
});

it('has a case for each reason', () => {
  const codes = CASES.flatMap(([, , ...reasons]) => reasons.map((one) => one.split(' ')[1]));
  expect(new Set(codes)).toEqual(new Set(HEALTH_CODES));
});

it('names each host that has the same reason', () => {
  const members = [host('db-1', { state: 'stopped' }), host('db-2', { state: 'stopped' })];
  expect(judge({ members }).reasons).toMatchObject([
    {
      message: 'on db-1, the server is stopped; on db-2, the server is stopped',
      about: 'db-1 db-2',
    },
  ]);
});
