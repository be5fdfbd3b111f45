import { expect, it } from 'vitest';

import { addUp } from './add-up.js';

function sample(day: number, cluster: string, backupBytes: number, mirror = '') {
  const date = `2026-03-0${day}`;
  const measuredAt = new Date(`${date}T23:50Z`);
  return { cluster, mirror, day: date, measuredAt, backupBytes, walBytes: 10, otherBytes: 1 };
}

const SHOP = { name: 'shop', mirrors: ['vault'] };

it('counts growth from the last measurement, and neither a new cluster nor a silent one as any', () => {
  const { days, clusters, ...total } = addUp(
    [{ name: 'new', mirrors: [] }, SHOP],
    [
      sample(1, 'shop', 100),
      sample(3, 'shop', 130),
      sample(3, 'shop', 500, 'vault'),
      sample(4, 'new', 1000),
      sample(6, 'shop', 80),
      sample(6, 'shop', 505, 'vault'),
      sample(6, 'shop', 9999, 'removed-mirror'),
    ],
    '2026-03-02',
  );
  expect(days.map((day) => [day.day, day.totalBytes, day.mirrorBytes, day.growthBytes])).toEqual([
    ['2026-03-03', 141, 511, 30],
    ['2026-03-04', 1152, 511, null],
    ['2026-03-06', 1102, 516, -45],
  ]);
  expect(total).toEqual({
    totalBytes: 1102,
    backupBytes: 1080,
    walBytes: 20,
    otherBytes: 2,
    mirrorBytes: 516,
    growthBytes: -15,
  });
  expect(clusters).toMatchObject([
    { name: 'new', totalBytes: 1011, growthBytes: null },
    { name: 'shop', totalBytes: 91, growthBytes: -15, mirrors: [{ totalBytes: 516 }] },
  ]);
});

it('says what has not been measured, and how old a measurement is', () => {
  expect(addUp([SHOP], [sample(1, 'shop', 100)], '2026-03-05')).toMatchObject({
    days: [],
    clusters: [
      { measuredAt: '2026-03-01T23:50:00.000Z', totalBytes: 111, mirrors: [{ measuredAt: null }] },
    ],
  });
});
