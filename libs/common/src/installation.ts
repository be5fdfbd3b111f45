import { existsSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';

function findRoot(directory: string): string {
  const found = existsSync(join(directory, 'package.json')) || dirname(directory) === directory;
  return found ? directory : findRoot(dirname(directory));
}

/** The folder that holds this copy of pgmuster. */
export const PACKAGE_ROOT: string = findRoot(import.meta.dirname);

export const EXECUTABLE: string = join(PACKAGE_ROOT, 'bin', 'pgmuster');

export function productVersion(): string {
  const text = readFileSync(join(PACKAGE_ROOT, 'package.json'), 'utf8');
  return (JSON.parse(text) as { version: string }).version;
}
