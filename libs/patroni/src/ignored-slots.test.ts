import { expect, it } from 'vitest';

import { ignoreSlotCommand } from './ignored-slots.js';

const OURS = '{"name":"pgmuster","type":"physical"}';

it.each([
  [{}, `[${OURS}]`],
  [{ ignore_slots: null }, `[${OURS}]`],
  [{ ignore_slots: [{ type: 'logical' }] }, `[{"type":"logical"},${OURS}]`],
  [{ ignore_slots: [{ database: "o'x" }] }, `[{"database":"o'\\''x"},${OURS}]`],
  [{ ignore_slots: [{ name: 'pgmuster' }] }, undefined],
  [{ ignore_slots: [{ name: 'cdc' }, { type: 'physical' }] }, undefined],
  [{ slots: { pgmuster: { type: 'physical' } } }, undefined],
])('keeps what %j ignores, and adds the slot', (config, list) => {
  expect(ignoreSlotCommand(config, 'pgmuster')).toBe(
    list && `patronictl edit-config --force -s 'ignore_slots=${list}'`,
  );
});
