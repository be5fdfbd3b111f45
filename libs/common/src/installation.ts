import { existsSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';

function findRoot(directory: string): string {
  const found = existsSync(join(directory, 'package.json')) || dirname(directory) === directory;
  return found ? directory : findRoot(dirname(directory));
}

/** The folder that holds this copy of pgmuster. */
export const PACKAGE_ROOT: string = findRoot(import.meta.dirname);

/** What pgmuster reads of its own package.json. */
export interface Manifest {
  readonly name: string;
  readonly version: string;
  /** Only in a .deb, an .rpm or an archive. */
  readonly packaged?: {
    /** The command's path from PACKAGE_ROOT. Unlike that folder, it outlasts upgrades. */
    readonly launcher: string;
    readonly hasServer: boolean;
  };
}

const MANIFEST = JSON.parse(readFileSync(join(PACKAGE_ROOT, 'package.json'), 'utf8')) as Manifest;

/** The path by which others, such as PostgreSQL's archiver, are to call pgmuster. */
export const EXECUTABLE: string = join(PACKAGE_ROOT, MANIFEST.packaged?.launcher ?? 'bin/pgmuster');

/** False in the package for a database host, which leaves the API out. */
export const HAS_SERVER: boolean = MANIFEST.packaged?.hasServer ?? true;

export function productVersion(): string {
  return MANIFEST.version;
}
