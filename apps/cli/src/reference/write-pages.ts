/** Writes the man pages into dist/man, or with "docs" the manual's reference pages. */
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { PACKAGE_ROOT } from '#common/installation';

import { docPages } from './doc-pages.js';
import { manPages } from './man-pages.js';

const [folder, pages] =
  process.argv[2] === 'docs' ? ['docs', docPages()] : ['dist/man', manPages()];
mkdirSync(join(PACKAGE_ROOT, folder), { recursive: true });
for (const [name, text] of pages) writeFileSync(join(PACKAGE_ROOT, folder, name), text);
