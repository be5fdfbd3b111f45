import { expect, it } from 'vitest';

import { formatLsn, parseLsn } from './lsn.js';
import { divergence, parseHistory, passesThrough, segmentsBetween } from './timeline.js';
import { historyFileName, parseSegmentName, segmentName } from './wal-name.js';

const SIZE = 16 << 20;
const history = parseHistory(
  16,
  '1\t0/3000100\tno recovery target specified\n\n10\t0/5000000\tat restore point "x"\n',
);

it('names timelines and segments in hexadecimal', () => {
  expect(historyFileName(10)).toBe('0000000A.history');
  expect(segmentName({ timeline: 16, number: 256 * 2 + 255 }, SIZE)).toBe(
    '0000001000000002000000FF',
  );
  expect(parseSegmentName('0000001000000002000000FF.partial', SIZE)).toEqual({
    timeline: 16,
    number: 767,
  });
  expect(formatLsn(parseLsn('ffffffff/a'))).toBe('FFFFFFFF/A');
});

it('reads the segment of a fork from the new timeline', () => {
  expect(segmentsBetween(history, parseLsn('0/2000028'), parseLsn('0/6000000'), SIZE)).toEqual([
    '000000010000000000000002',
    '0000000A0000000000000003',
    '0000000A0000000000000004',
    '000000100000000000000005',
  ]);
});

it('passes through an ancestor only up to the fork', () => {
  const passes = (timeline: number, lsn: string) => passesThrough(history, timeline, parseLsn(lsn));
  expect([
    passes(1, '0/3000100'),
    passes(1, '0/3000108'),
    passes(2, '0/0'),
    passes(16, '9/0'),
  ]).toEqual([true, false, false, true]);
});

it('does not pass through WAL beyond a later, lower switch point', () => {
  expect(passesThrough(parseHistory(3, '1 0/900 x\n2 0/500 x'), 1, 0x600n)).toBe(false);
});

it.each(['x 0/1', '1 nonsense', '2 0/1\n1 0/2', '5 0/1'])('refuses the history %j', (text) => {
  expect(() => parseHistory(5, text)).toThrow(/00000005.history is malformed/);
});

it('finds where two histories part', () => {
  const of = (timeline: number, text: string) => parseHistory(timeline, text);
  expect(divergence(of(1, ''), of(2, '1 0/5 x'))).toBe(5n);
  expect(divergence(of(2, '1 0/5 x'), of(3, '1 0/3 x'))).toBe(3n);
  expect(divergence(of(2, '1 0/5 x'), of(3, '1 0/5 x'))).toBe(5n);
  expect(divergence(of(2, '1 0/5 x'), of(3, '1 0/5 x\n2 0/9 x'))).toBe(9n);
});
