import { expect, it } from 'vitest';

import { dollarQuoted } from './finishing-script.js';

it.each([
  [`it's $$`, `$sql$it's $$$sql$`],
  ['$sql$ $sql1$', '$sql2$$sql$ $sql1$$sql2$'],
  ['ends in $sql', '$sql1$ends in $sql$sql1$'],
])('quotes %s with a tag that cannot end early', (text, quoted) => {
  expect(dollarQuoted(text)).toBe(quoted);
});
