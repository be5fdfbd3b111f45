import { expect, inject, it } from 'vitest';

import { tourCommands, tourFleet, type Stop } from '../support/command-tour.js';
import { fixture } from '../support/fixtures.js';
import { lossesOf, shapeOf } from '../support/json-shape.js';

it.each([
  ['commands', tourCommands],
  ['fleet', tourFleet],
])(
  'ends as the release did, with every key of its JSON: %s',
  { timeout: 600_000 },
  async (name, tour) => {
    const released: Record<string, Stop> = JSON.parse(fixture('commands-1.json').toString())[name];
    const today = await tour(inject('executable'));
    expect(Object.keys(today)).toEqual(Object.keys(released));

    for (const [line, { exitCode, error, json = {} }] of Object.entries(released)) {
      const stop = today[line];
      expect.soft([stop.exitCode, stop.error], line).toEqual([exitCode, error]);
      expect.soft(lossesOf(json, stop.json ?? {}), line).toEqual([]);
    }
  },
);

it.each([
  [[{ id: 'b', more: 1, pin: { note: '' } }], []],
  [[{ id: 'b', pin: {} }], ['$[].pin.note is gone']],
  [[{ id: 2, pin: { note: '' } }], ['$[].id was string, and is number']],
  [[{ id: 'b', pin: { note: '' } }, { id: null }], ['$[].id was string, and is null string']],
])('would see what %j has lost', (now, losses) => {
  expect(lossesOf(shapeOf([{ id: 'a', pin: { note: 'why' } }]), shapeOf(now))).toEqual(losses);
});
