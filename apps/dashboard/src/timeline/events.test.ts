import { expect, it } from 'vitest';

import { groupEvents } from './events';

it.each<[number[], number[][]]>([
  [[], []],
  [[100], [[100]]],
  [[100, 100, 100], [[100, 100, 100]]],
  [
    [100, 80, 60],
    [[100], [80], [60]],
  ],
  // A long row of close events does not become one mark.
  [
    [100, 90, 81, 80, 70, 10],
    [[100, 90, 81], [80, 70], [10]],
  ],
  // Commits are listed in the order of the WAL, and a clock may have been set back.
  [
    [50, 100, 45],
    [[100], [50, 45]],
  ],
])('draws events at %j as the marks %j', (places, marks) => {
  const events = places.map((place) => ({ time: new Date(place).toISOString() }));
  const groups = groupEvents(events, (time) => time, 20);
  expect(groups.map((group) => group.events.map(({ time }) => Date.parse(time)))).toEqual(marks);
  expect(groups.map(({ x }) => x)).toEqual(marks.map(([first]) => first));
});
