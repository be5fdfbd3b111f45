import { expect, it } from 'vitest';

import { DAY, HOUR } from '#common/units';

import type { BackupRecord } from './backup-record.js';
import { Catalog } from './catalog.js';
import {
  planRemoval,
  stillNeeded,
  type RemovalRequest,
  type TimelineActivity,
} from './dependency-tracker.js';
import { record } from './testing/records.js';

const day = (n: number, hours = 12) => Date.UTC(2026, 0, n) + hours * HOUR;
const NOW = day(10);

function verdicts(
  backups: BackupRecord[],
  request: RemovalRequest,
  timelines: TimelineActivity[] = [],
) {
  const decisions = planRemoval(
    { catalog: new Catalog(backups), timelines, held: new Set(), now: NOW },
    request,
  );
  return Object.fromEntries(decisions.map(({ backup, verdict }) => [backup.id, verdict]));
}

const upTo = (date: number, force = false) => ({ kind: 'delete', upTo: date, force }) as const;
const keep = (policy: object) => ({ kind: 'retention', policy }) as const;

const FIVE = [
  record('a', day(1)),
  record('b', day(2), { mode: 'incremental', parentId: 'a' }),
  record('c', day(3) + 400),
  record('d', day(4), { mode: 'archive', parentId: 'c' }),
  record('e', day(5)),
];

it("removes a and b up to c's start, and keeps c as the latest full backup needed", () => {
  expect(verdicts(FIVE, upTo(day(3)))).toEqual({
    a: 'expired',
    b: 'expired',
    c: 'latest-full',
    d: 'recent',
    e: 'recent',
  });
});

it('lets force remove that FULL with its dependants, but nothing that a pin needs', () => {
  expect(verdicts(FIVE, upTo(day(3), true))).toMatchObject({
    c: 'expired',
    d: 'orphaned',
    e: 'recent',
  });

  const pinned = (until: number | null) => FIVE.with(1, { ...FIVE[1], pin: { note: '', until } });
  expect(verdicts(pinned(null), upTo(day(3), true))).toMatchObject({
    a: 'dependency',
    b: 'pinned',
  });
  expect(verdicts(pinned(NOW - 1), upTo(day(3), true))).toMatchObject({
    a: 'expired',
    b: 'expired',
  });
});

it('counts neither an unvalidated nor a corrupt FULL, and spares the unvalidated one', () => {
  const backups = [
    record('a', day(1)),
    record('b', day(2), { status: 'CORRUPT' }),
    record('c', day(3), { status: 'DONE' }),
  ];
  expect(verdicts(backups, upTo(NOW))).toEqual({
    a: 'latest-full',
    b: 'expired',
    c: 'after-latest-full',
  });
  expect(verdicts(backups, keep({ generations: 1 }))).toEqual({
    a: 'latest-full',
    b: 'recent',
    c: 'recent',
  });
});

it('keeps the FULL that had ended by the midnight at which the window starts', () => {
  const overMidnight = record('c', day(7, 23), { endedAt: day(8, 1) });
  expect(
    verdicts(
      [record('a', day(1)), record('b', day(2)), overMidnight, record('d', day(9))],
      keep({ days: 2 }),
    ),
  ).toEqual({
    a: 'expired',
    b: 'latest-full',
    c: 'after-latest-full',
    d: 'recent',
  });
});

it('removes a backup only when both limits are exceeded, and none without a limit', () => {
  const expired = (policy: object) =>
    Object.entries(verdicts(FIVE, keep(policy))).filter(([, v]) => v === 'expired').length;
  expect(
    [{ generations: 1 }, { generations: 1, days: 6 }, { generations: 3, days: 1 }, {}].map(expired),
  ).toEqual([4, 2, 0, 0]);
});

it('keeps the base of a timeline that forked before the newest FULL, until that timeline is abandoned', () => {
  const backups = [record('a', day(1)), record('b', day(3))];
  const timelines = (lastWalAt: number) => [
    { history: { timeline: 1, ancestors: [] }, lastWalAt: day(4) },
    { history: { timeline: 2, ancestors: [{ timeline: 1, until: BigInt(day(2)) }] }, lastWalAt },
  ];
  expect(verdicts(backups, keep({ generations: 1 }), timelines(day(5))).a).toBe('latest-full');
  expect(verdicts(backups, keep({ generations: 1 }), timelines(day(3) - DAY)).a).toBe('expired');
});

it('takes a deletion back when a backup has begun to build on its chain', () => {
  const marked = FIVE.slice(0, 3).map((backup) => ({ ...backup, status: 'DELETING' }) as const);
  const child = record('f', day(6), { mode: 'incremental', status: 'RUNNING', parentId: 'b' });
  const needed = stillNeeded({
    catalog: new Catalog([...marked, child]),
    held: new Set(),
    now: NOW,
  });
  expect(needed.map(({ id }) => id)).toEqual(['b', 'a']);
});

it('never lets backups with damaged pages push the last clean chain out', () => {
  const damaged = (id: string, at: number) => {
    const clean = record(id, at);
    return { ...clean, content: { ...clean.content!, damage: { count: 1, pages: [] } } };
  };
  expect(
    verdicts(
      [...FIVE.slice(0, 2), damaged('c', day(3)), damaged('e', day(5))],
      keep({ generations: 1 }),
    ),
  ).toEqual({
    a: 'dependency',
    b: 'last-clean-chain',
    c: 'expired',
    e: 'latest-full',
  });
});

it('keeps the newest validated FULL of each period, and counts only periods that have one', () => {
  const on = (date: string, fields = {}) => record(date, Date.parse(`${date}T12:00Z`), fields);
  const backups = [
    on('2023-06-01'),
    on('2024-03-01'),
    on('2024-12-31'),
    on('2025-10-01'),
    on('2025-10-30'),
    on('2025-10-31', { status: 'CORRUPT' }),
    on('2026-01-03'),
    on('2026-01-04'),
    on('2026-01-05'),
    on('2026-01-08'),
    on('2026-01-09'),
  ];
  const kept = Object.entries(
    verdicts(backups, keep({ daily: 2, weekly: 2, monthly: 2, yearly: 3 })),
  ).filter(([, verdict]) => verdict !== 'expired');

  expect(Object.fromEntries(kept)).toEqual({
    '2026-01-09': 'latest-full',
    '2026-01-08': 'daily',
    '2026-01-04': 'weekly',
    '2025-10-30': 'monthly',
    '2024-12-31': 'yearly',
  });
});

const later = (...days: number[]) => days.map((n) => record(`later ${n}`, day(n)));
const DAMAGED = { ...FIVE[0].content!, damage: { count: 1, pages: [] } };

it.each([
  ['no later FULL', [], keep({ generations: 1 }), 'e'],
  ['one that fills the count', later(7), keep({ generations: 1 }), ''],
  ['one that leaves room for one', later(7), keep({ generations: 2 }), 'e'],
  ['two that leave room for two', later(8, 7), keep({ generations: 4 }), 'cde'],
  ['one inside the window', later(9), keep({ days: 3 }), 'e'],
  ['one before the window', later(6), keep({ days: 3 }), ''],
  ['one that takes a day of three', later(7), keep({ daily: 3 }), 'ce'],
  ['one of the same month', later(7), keep({ monthly: 2 }), ''],
  ['a limit on WAL alone', later(7), keep({ walDays: 30 }), 'abcde'],
  ['a date before the later one', later(7), upTo(day(6)), 'e'],
  ['a date after it', later(7), upTo(day(8)), ''],
  [
    'only a damaged one',
    [record('z', day(7), { content: DAMAGED })],
    keep({ generations: 1 }),
    'e',
  ],
])('after pg_upgrade, with %s', (_, laterFulls, request, kept) => {
  const input = { catalog: new Catalog(FIVE), timelines: [], held: new Set<string>(), now: NOW };
  const staying = planRemoval({ ...input, laterFulls }, request).filter((one) => one.keep);
  expect(
    staying
      .map(({ backup }) => backup.id)
      .sort()
      .join(''),
  ).toBe(kept);
});
