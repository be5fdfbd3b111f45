import { expect, it, onTestFinished, vi } from 'vitest';

import { formatWithOffset, inOtherZone, parseMoment } from './time';

it.each([
  ['2026-07-01 12:00', '2026-07-01T12:00:00+02:00'],
  [' 2026-01-01T12:00:01.123456 ', '2026-01-01T12:00:01.123456+01:00'],
  ['2026-01-01 12:00:01-05', '2026-01-01T12:00:01-05:00'],
  ['2026-10-25 02:30 utc', '2026-10-25T02:30:00+00:00'],
  ['2026-10-25 02:30', /twice. Add \+02:00 or \+01:00/],
  ['2026-03-29 02:30', /never/],
  ['2026-02-30 10:00', /Write it as/],
  ['yesterday', /Write it as/],
])('reads %j in Berlin', (typed, expected) => {
  vi.stubEnv('TZ', 'Europe/Berlin');
  onTestFinished(() => void vi.unstubAllEnvs());

  const moment = parseMoment(typed, 'local');
  if (typeof expected !== 'string') {
    return expect(moment).toEqual({ problem: expect.stringMatching(expected) });
  }
  expect(moment).toEqual({ text: expected, time: Date.parse(expected) });
  const second = Math.floor(Date.parse(expected) / 1000) * 1000;
  expect(parseMoment(formatWithOffset(second, 'local'), 'utc')).toMatchObject({ time: second });
});

it.each([
  ['2026-07-01 12:00', '2026-07-01 10:00:00+00:00'],
  ['2026-07-01 12:00:01.123456', '2026-07-01 10:00:01.123456+00:00'],
  ['2026-07-01 12:00:01-05', '2026-07-01 17:00:01+00:00'],
  ['2026-07', '2026-07'],
])('keeps the moment %j when the zone changes from Berlin to UTC', (typed, expected) => {
  vi.stubEnv('TZ', 'Europe/Berlin');
  onTestFinished(() => void vi.unstubAllEnvs());
  expect(inOtherZone(typed, 'local', 'utc')).toBe(expected);
});
