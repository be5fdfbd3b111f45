import { expect, it } from 'vitest';

import { reportWork } from './cluster-report.js';
import { csvCell, reportAsCsv } from './report-csv.js';
import { reportAsHtml } from './report-html.js';

const at = (minute: number) => new Date(Date.UTC(2026, 6, 1, 12, minute));

function backup(minute: number, status: string, more = {}) {
  const times = { startedAt: at(minute), endedAt: at(minute + 1) };
  return {
    id: `b${minute}`,
    mode: 'full',
    status,
    ...times,
    storedBytes: 1,
    problem: null,
    ...more,
  };
}

function run(minute: number, kind: string, state: string, more = {}) {
  const nothing = { backupId: null, recoverySeconds: null, problem: null, subject: null };
  const times = { startedAt: at(minute), finishedAt: at(minute + 2) };
  return { kind, title: kind, state, run: 1, startedBy: 'ann', ...times, ...nothing, ...more };
}

it('counts each failed backup once, with or without a record', () => {
  const failed = (minute: number, more = {}) =>
    run(minute, 'backup', 'failed', { subject: 'incremental', ...more });
  const { backups, tally } = reportWork(
    [
      backup(1, 'OK', { isDeleted: true }),
      backup(11, 'ERROR'),
      backup(21, 'OK'),
      backup(31, 'ERROR', { mode: 'archive' }),
      backup(40, 'DELETED', { isDeleted: true }),
    ],
    // They failed while copying, in the retention after a good backup, and before any record.
    [failed(10), failed(20, { backupId: 'b21' }), failed(30)],
    7,
  );
  expect(backups.map(({ id, outcome }) => `${id} ${outcome}`)).toEqual([
    'b1 validated',
    'b11 failed',
    'b21 validated',
    'null failed',
    'b31 failed',
    'b40 unknown',
  ]);
  expect(tally).toMatchObject({ validatedBackups: 2, failedBackups: 3, archiveBackups: 7 });
});

it('takes the longest recovery from the drills that passed', () => {
  const runs = [
    run(1, 'drill', 'succeeded', { recoverySeconds: 40 }),
    run(2, 'drill', 'failed', { recoverySeconds: 90 }),
    run(3, 'drill', 'cancelled'),
    run(4, 'rescue', 'succeeded'),
    run(5, 'restore', 'failed'),
  ];
  expect(reportWork([], runs, 0).tally).toMatchObject({
    passedDrills: 1,
    failedDrills: 1,
    longestRecoverySeconds: 40,
    restores: 1,
    failedRestores: 1,
  });
});

it.each([
  ['shop', '"shop"'],
  ['a, "b"', '"a, ""b"""'],
  ['=1+1', `"'=1+1"`],
  ['+1', `"'+1"`],
  ['-1+1', `"'-1+1"`],
  ['@SUM(A1)', `"'@SUM(A1)"`],
  ['\t=1', `"' =1"`],
  ['a\r\n=1', '"a  =1"'],
  ['a;=1', `"a;'=1"`],
  ['a;"=1', `"a;'""=1"`],
  ['＝1', `"'＝1"`],
  ['env=prod', '"env=prod"'],
  [1.5, '1.5'],
  [null, ''],
])('writes %j into CSV as %s', (value, cell) => {
  expect(csvCell(value)).toBe(cell);
});

function reportWith(text: string) {
  const period = { since: at(0).toISOString(), until: at(59).toISOString() };
  const texts = { title: text, startedBy: text, subject: text };
  const work = reportWork(
    [backup(1, 'ERROR', { problem: text })],
    [run(2, 'drill', 'failed', { ...texts, problem: text }), run(3, 'restore', 'succeeded', texts)],
    0,
  );
  const spans = [{ state: 'unknown', ...period, target: null, reason: text }];
  const rpo = { state: 'unknown', summary: text, spans };
  const clusters = [{ name: text, labels: { [text]: text }, leftAt: null, ...work, rpo }];
  return { ...period, createdAt: period.until, warnings: [text], clusters };
}

it('leaves no formula in any column of the CSV', async () => {
  const csv = await reportAsCsv(reportWith('=HYPERLINK(1)'));
  expect(csv.trimEnd().split('\r\n')).toHaveLength(7);
  expect(csv).toContain(`"'=HYPERLINK(1)"`);
  expect(csv).not.toMatch(/(^|,)"?=/m);
});

it("leaves users' text as text in HTML, and shows times in the zone that it names", async () => {
  const html = await reportAsHtml(reportWith('"><img src=x>'), '<img>', 'Europe/Paris');
  expect(html).not.toContain('<img');
  expect(html).toContain('&#34;&#62;&#60;img src=x&#62;');
  expect(html).toContain('>2026-07-01 14:00:00<');
  expect(html).toContain('Times are in Europe/Paris.');
});

it("puts a time in a run's note into the report's zone too", async () => {
  const report = reportWith('no backup ends before time 2026-07-01 09:47:29.000000+00');
  expect(await reportAsHtml(report, 'all', 'Europe/Paris')).toMatch(
    /no backup ends before time <time[^>]*>2026-07-01 11:47:29</,
  );
});
