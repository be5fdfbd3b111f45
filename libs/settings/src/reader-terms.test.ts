import { expect, it } from 'vitest';

import { inRequestTerms, inTerminalTerms } from './reader-terms.js';

it.each([
  ['Add --full-backup-on-error.', 'Add `fullBackupOnError`.', 'Add --full-backup-on-error.'],
  [
    'Give --recovery-target-timeline 2.',
    'Give `target.timeline` 2.',
    'Give --recovery-target-timeline 2.',
  ],
  [
    'Raise --archive-timeout.',
    'Raise archiveTimeout in the agent file.',
    'Raise archiveTimeout in the agent file.',
  ],
  [
    'Run "pgmuster validate --recheck".',
    'Run POST /v1/clusters/shop/validations.',
    'Run "pgmuster fleet validate shop".',
  ],
  [
    '"pgmuster show windows" says.',
    'GET /v1/clusters/shop says.',
    '"pgmuster fleet status shop" says.',
  ],
  ['See "/srv/--delta".', 'See "/srv/--delta".', 'See "/srv/--delta".'],
])('words %s for each reader', (hint, overHttp, throughFleet) => {
  expect(inRequestTerms(hint, 'shop')).toBe(overHttp);
  expect(inTerminalTerms(overHttp)).toBe(throughFleet);
});
