import { afterEach, expect, it } from 'vitest';

import { formatLocalTime, parseTimeOrAge, parseTimeSpan } from './time.js';

const iso = (instant: number) => new Date(instant).toISOString();

afterEach(() => {
  process.env.TZ = 'UTC';
});

it.each([
  ['2026-03-04 15:30:07', '2026-03-04T15:30:07.000Z'],
  ['2026-03-04T15:30:07', '2026-03-04T15:30:07.000Z'],
  ['20260304153007', '2026-03-04T15:30:07.000Z'],
  ['20260304 153007', '2026-03-04T15:30:07.000Z'],
  ['20260304T153007Z', '2026-03-04T15:30:07.000Z'],
  ['2026/3/4 5:6:7', '2026-03-04T05:06:07.000Z'],
  ['2026-1-1', '2026-01-01T00:00:00.000Z'],
  ['2026-03-04', '2026-03-04T00:00:00.000Z'],
  [' 2026-03-04 15:30:07,25 ', '2026-03-04T15:30:07.250Z'],
  ['2026-03-04 15:30:07.123456+01', '2026-03-04T14:30:07.123Z'],
  ['2026-03-04 15:30:07-05', '2026-03-04T20:30:07.000Z'],
  ['2026-03-04T15:30:07+05:30', '2026-03-04T10:00:07.000Z'],
  ['2026-03-04 15:30:07 -0330', '2026-03-04T19:00:07.000Z'],
  ['2026-03-04 15:30+2', '2026-03-04T13:30:00.000Z'],
  ['2026-03-04 15:30:07 UTC', '2026-03-04T15:30:07.000Z'],
  ['2026-03-04 15:30:07.123 CET', '2026-03-04T14:30:07.123Z'],
  ['2026-07-04 15:30:07 cest', '2026-07-04T13:30:07.000Z'],
  ['2026-07-04 15:30:07 CET', '2026-07-04T14:30:07.000Z'],
  ['2026-07-04 15:30:07 BST', '2026-07-04T14:30:07.000Z'],
  ['2026-01-04 15:30:07 NST', '2026-01-04T19:00:07.000Z'],
  ['2026-01-04 15:30:07 PST', '2026-01-04T23:30:07.000Z'],
  ['2026-10-25 02:30:00 CEST', '2026-10-25T00:30:00.000Z'],
  ['2026-03-04 15:30:07.123 +0545', '2026-03-04T09:45:07.123Z'],
  ['2026-03-04 15:30:07.123 -03', '2026-03-04T18:30:07.123Z'],
  ['2026-03-04 15:30:07.5 Europe/Paris', '2026-03-04T14:30:07.500Z'],
  ['2026-07-04T15:30:07 europe/paris', '2026-07-04T13:30:07.000Z'],
  ['2026-07-04 15:30 America/Port-au-Prince', '2026-07-04T19:30:00.000Z'],
  ['2026-07-04 15:30 Asia/Kathmandu', '2026-07-04T09:45:00.000Z'],
  ['2026-07-04 15:30 Etc/GMT+2', '2026-07-04T17:30:00.000Z'],
  ['2026-07-04 15:30 Etc/UTC', '2026-07-04T15:30:00.000Z'],
  ['2026-07-04 15:30 EST5EDT', '2026-07-04T19:30:00.000Z'],
  ['2026-03-08 America/Havana', '2026-03-08T05:00:00.000Z'],
  ['2026-03-04-15-30-07', '2026-03-04T15:30:07.000Z'],
  ['2026-03-04 15-30-07', '2026-03-04T15:30:07.000Z'],
])('reads %s', (text, expected) => {
  expect(iso(parseTimeSpan(text).start)).toBe(expected);
});

it('keeps microseconds', () => {
  expect(parseTimeSpan('2026-03-04 15:30:07.000123Z').startMicros % 1_000_000n).toBe(123n);
});

it('takes the last field given for the span', () => {
  expect(iso(parseTimeSpan('2026-12').end)).toBe('2027-01-01T00:00:00.000Z');
  expect(parseTimeSpan('2026-12-31 23:59')).toMatchObject({
    complete: false,
    end: Date.UTC(2027, 0),
  });
  expect(parseTimeSpan('2026-12-31 23:59:59').complete).toBe(true);
});

it.each([
  ['03/04/2026', /year must come first/],
  ['2026-02-30', /out of range/],
  ['2026-13', /out of range/],
  ['2026-01-01 24:00', /out of range/],
  ['2026111', /more than one way/],
  ['yesterday', /not a date/],
  ['', /not a date/],
  ['2026-03-04 15:30:07 IST', /ambiguous; give Asia.Kolkata/],
  ['2026-03-04 15:30:07 CST', /ambiguous/],
  ['2026-03-04 15:30:07 ART', /no known time zone/],
  ['2026-03-04 15:30:07 Europe/Pariss', /no known time zone/],
  ['2026-03-04 15:30:07+01 CET', /not a date/],
  ['2026-10-25 02:30:00 Europe/Paris', /repeats/],
  ['2026-03-29 02:30:00 Europe/Paris', /skips/],
  ['2026-03-04 3:30 pm', /not a date/],
  ['2026-03-04 15:30:07 UTC+2', /opposite signs/],
  ['9'.repeat(100), /too long/],
])('refuses "%s"', (text, reason) => {
  expect(() => parseTimeSpan(text)).toThrow(reason);
});

it('reads local time, and refuses what a clock change repeats or skips', () => {
  process.env.TZ = 'Europe/Berlin';
  expect(iso(parseTimeSpan('2026-07-01 12:00:00').start)).toBe('2026-07-01T10:00:00.000Z');
  expect(formatLocalTime(Date.UTC(2026, 6, 1, 10))).toBe('2026-07-01 12:00:00');
  expect(() => parseTimeSpan('2026-10-25 02:30:00')).toThrow(/repeats/);
  expect(() => parseTimeSpan('2026-03-29 02:30:00')).toThrow(/skips/);
  expect(iso(parseTimeSpan('2026-10-25 02:30:00+01').start)).toBe('2026-10-25T01:30:00.000Z');

  const { start, end } = parseTimeSpan('2026-10-25');
  expect((end - start) / 3_600_000).toBe(25);
});

it('takes a named zone where an offset is needed, and for both ends of a span', () => {
  expect(() => parseTimeSpan('2026-10-25', { needsOffset: true })).toThrow(/no offset/);
  const day = parseTimeSpan('2026-10-25 Europe/Paris', { needsOffset: true });
  expect([iso(day.start), iso(day.end)]).toEqual([
    '2026-10-24T22:00:00.000Z',
    '2026-10-25T23:00:00.000Z',
  ]);
  expect(iso(parseTimeOrAge('2026-03-04 15:30:07.123 CET').end)).toBe('2026-03-04T14:30:07.124Z');
});
