import { describe, expect, it } from 'vitest';

import { reportRpo } from './rpo-report.js';
import { advance, standingOf } from './rpo.js';
import { formatSeconds } from './words.js';

const at = (seconds: number) => new Date(seconds * 1000);
const secondsOf = (time: Date | string) => new Date(time).getTime() / 1000;

function cluster(point: number | null, code?: string, more = {}) {
  const recoverableUntil = point === null ? null : at(point).toISOString();
  const health = { reasons: code ? [{ code }] : [] };
  return { online: true, retirement: null, recoverableUntil, health, ...more };
}

it.each([
  ['a recent point', cluster(950), '60s', 'met'],
  ['a point of the very age', cluster(940), '60s', 'met'],
  ['an older one', cluster(939), '60s', 'missed'],
  ['no point', cluster(null), '60s', 'missed'],
  ['a failed drill', cluster(950, 'DRILL_FAILED'), '60s', 'met'],
  ['no target', cluster(1), undefined, 'no target'],
  ['a retirement', cluster(950, undefined, { retirement: {} }), '60s', 'no target'],
  ['a silent agent', cluster(950, undefined, { online: false }), '60s', 'unknown'],
  ['a long silent agent', cluster(1, undefined, { online: false }), '60s', 'unknown'],
  ['an unread repository', cluster(null, 'REPOSITORY_UNREADABLE'), '60s', 'unknown'],
  ['a point from the future', cluster(9999, 'CLOCK_AHEAD'), '60s', 'unknown'],
  ['a lost pack', cluster(950, 'BACKUP_INCOMPLETE'), '60s', 'unknown'],
  ['a lost pack and an old point', cluster(1, 'BACKUP_INCOMPLETE'), '60s', 'missed'],
])('judges a cluster with %s', (_, seen, rpo, state) => {
  expect(standingOf(seen, rpo, 1_000_000).state).toBe(state);
});

describe('a report from a row of looks', () => {
  /** Each look is its time, the newest point, and perhaps a target other than 10s. */
  function report(
    looks: Array<[number, number | 'silent', string?]>,
    since: number,
    until: number,
  ) {
    const spans = [];
    let open;
    for (const [now, point, rpo = '10s'] of looks) {
      const seen = point === 'silent' ? cluster(0, undefined, { online: false }) : cluster(point);
      const next = advance(
        open,
        standingOf(seen, rpo || undefined, now * 1000),
        now * 1000,
        30_000,
      );
      if (next.ended) spans.push(next.ended);
      open = next.open;
    }
    const seen = { firstSeenAt: at(looks[0][0]), lastSeenAt: open.until };
    return reportRpo([...spans, open], { since: at(since), until: at(until), ...seen });
  }
  const story = ({ spans }) =>
    spans.map(({ state, since, until }) => `${state} ${secondsOf(since)}-${secondsOf(until)}`);

  it('begins a miss when the point grew too old, and ends it at the look that saw a new one', () => {
    const rpo = report(
      [
        [100, 97],
        [105, 97],
        [110, 97],
        [115, 97],
        [120, 119],
        [125, 119],
      ],
      100,
      125,
    );
    expect(story(rpo)).toEqual(['met 100-107', 'missed 107-120', 'met 120-125']);
    expect(rpo).toMatchObject({ state: 'missed', missedSeconds: 13, metSeconds: 12 });
    expect(rpo.summary).toBe('missed for 13s, met for 12s');
    expect(rpo.spans[1]).toMatchObject({ target: '10s', worstSeconds: 18 });
  });

  it('calls all unobserved time unknown, and says which kind it is', () => {
    const rpo = report(
      [
        [100, 99],
        [105, 104],
        [200, 199],
        [205, 204],
      ],
      50,
      300,
    );
    expect(rpo.spans.map(({ state, reason }) => reason ?? state)).toEqual([
      'it is before the record of this cluster begins',
      'met',
      'the API was down, or the cluster was not in the fleet',
      'met',
      'it had left the fleet',
    ]);
    expect(rpo).toMatchObject({ state: 'unknown', metSeconds: 10, unknownSeconds: 240 });
  });

  it('counts no time as met after the last look that saw it so', () => {
    const looks = [
      [100, 99],
      [105, 104],
      [110, 'silent'],
      [115, 114],
      [120, 119],
    ];
    expect(story(report(looks, 100, 120))).toEqual([
      'met 100-105',
      'unknown 105-115',
      'met 115-120',
    ]);
  });

  it('is met only for a period that lies within what was seen', () => {
    const looks = [
      [100, 99],
      [105, 104],
      [110, 109],
    ];
    expect(report(looks, 101, 109).state).toBe('met');
    expect(report(looks, 99.999, 109)).toMatchObject({
      state: 'unknown',
      summary: 'unknown for 0.1s, met for 9s',
    });
  });

  it('keeps each target with its own time', () => {
    const rpo = report(
      [
        [100, 50, ''],
        [105, 50, '2m'],
        [110, 50, '2m'],
        [115, 50],
        [120, 50],
      ],
      100,
      120,
    );
    expect(story(rpo)).toEqual(['no target 100-105', 'met 105-110', 'missed 110-120']);
    expect(rpo.spans.map(({ target }) => target)).toEqual([null, '2m', '10s']);
    expect(
      report(
        [
          [100, 50, ''],
          [105, 50, ''],
        ],
        0,
        105,
      ).state,
    ).toBe('no target');
  });

  it('lets the worse count where a clock that was set back has seen a time twice', () => {
    const looks = [
      [100, 99],
      [125, 124],
      [150, 149],
      [110, 1],
      [115, 1],
      [120, 119],
      [150, 149],
    ];
    expect(story(report(looks, 100, 150))).toEqual([
      'met 100-110',
      'missed 110-120',
      'met 120-150',
    ]);
  });
});

it.each([
  [0, '0s'],
  [0.001, '0.1s'],
  [2.3, '2.3s'],
  [59.7, '1m'],
  [61, '1m 1s'],
  [7500, '2h 5m'],
  [86_400 * 30 + 60, '30d'],
])('words %d seconds as %s', (seconds, words) => {
  expect(formatSeconds(seconds)).toBe(words);
});
