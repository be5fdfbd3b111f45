import { readFileSync, readdirSync } from 'node:fs';
import { join } from 'node:path';

import { PACKAGE_ROOT } from '#common/installation';

import type { LockedPackage } from './locked-packages.js';

export const LICENCE_FILE = /^(licen[cs]e|copying|notice)/i;

/** Names each package with its version and licence, and quotes the licence where it has the text. */
export function thirdPartyLicences(packages: readonly LockedPackage[]): string {
  const unique = new Map(packages.map((one) => [`${one.name} ${one.version}`, one]));
  const sections = [...unique]
    .sort(([a], [b]) => (a < b ? -1 : 1))
    .map(([title, { folder, license }]) => {
      const texts = readdirSync(join(PACKAGE_ROOT, folder), { withFileTypes: true })
        .filter((file) => file.isFile() && LICENCE_FILE.test(file.name))
        .map((file) => readFileSync(join(file.parentPath, file.name), 'utf8').trim());
      return [`==== ${title} (${license ?? 'see its text'})`, ...texts].join('\n\n');
    });
  return `${sections.join('\n\n')}\n`;
}
