import { afterEach, expect, it } from 'vitest';

import { formatLocalTime, parseTimeSpan } from './time.js';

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
  ['2026-03-04 15:30:07 CET', /give another zone as an offset/],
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
