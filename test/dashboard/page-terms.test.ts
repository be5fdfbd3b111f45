import { expect, it } from 'vitest';

import { PAGE_TERMS } from '#settings/reader-terms';

import { inPageTerms, withMarkedFields } from '../../apps/dashboard/src/page-terms.js';

const ID = '6f1c2d3e-0000-4000-8000-000000000000';
const time = Date.parse('2026-03-04T15:30:00Z');
const onShop = (label: string) => ({ label, page: '/clusters/shop' });

it.each([
  [
    `POST /v1/workflows/${ID}/retry with \`confirm\` "shop" goes on.`,
    [{ label: 'Retry', page: `/workflows/${ID}` }, ' goes on.'],
  ],
  [
    'POST /v1/clusters/other/restores with `undo` does.',
    [{ label: 'Undo…', page: '/clusters/other' }, ' does.'],
  ],
  [
    'See DELETE /v1/clusters/shop/backups/b1.',
    ['See ', { label: 'Delete…', page: '/clusters/shop?backup=b1' }, '.'],
  ],
  ['Run "pgmuster validate", then', ['Run ', onShop('Validate'), ', then']],
  ['Run "pgmuster check" there.', ['Run ', { code: 'pgmuster check' }, ' there.']],
  ['until --forget-old', ['until ', onShop('Give up the old cluster…')]],
  [
    'Give --recovery-target-timeline 2, or `copyPort`.',
    ["Give “Timeline” 2, or “The copy's port”."],
  ],
  ['Raise `keepDataDays`.', ['Raise “Keep data days”.']],
  ['at 2026-03-04T15:30:00.000Z', ['at ', { time }]],
  ['at 2026-03-04 15:30:00.000000+00, or', ['at ', { time }, ', or']],
  ['at 2026-03-04 21:00:00+05:30', ['at ', { time }]],
  ['at 2026-03-04 15:30:00 somewhere', ['at 2026-03-04 15:30:00 somewhere']],
  [`by the restore ${ID}`, ['by the restore ', { label: '6f1c2d3e', page: `/workflows/${ID}` }]],
  ['"/srv/--delta `x`" is full', ['"/srv/--delta `x`" is full']],
])('words %j for a page', (text, parts) => {
  expect(inPageTerms(text, PAGE_TERMS, 'shop')).toEqual(parts);
});

it.each([
  [
    'schedules.full must be a cron expression',
    { 'schedules.full': 'schedules.full must be a cron expression' },
    '`schedules.full` must be a cron expression',
  ],
  ['copyPort must be a port', {}, '`copyPort` must be a port'],
  ['the cluster "myShop" has none', { cluster: 'myShop' }, 'the cluster "myShop" has none'],
])('marks the fields in %j', (message, facts, expected) => {
  expect(withMarkedFields(message, facts)).toBe(expected);
});
