import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';

import { PgmusterError } from '#common/errors';
import { PACKAGE_ROOT } from '#common/installation';

interface LockEntry {
  readonly version: string;
  readonly license?: string;
  readonly dev?: boolean;
  readonly optional?: boolean;
  readonly dependencies?: Readonly<Record<string, string>>;
  readonly optionalDependencies?: Readonly<Record<string, string>>;
  readonly peerDependencies?: Readonly<Record<string, string>>;
  readonly peerDependenciesMeta?: Readonly<Record<string, { readonly optional?: boolean }>>;
}

/** A package in node_modules, which is of the version that package-lock.json names. */
export interface LockedPackage {
  /** Such as "node_modules/pg". */
  readonly folder: string;
  readonly name: string;
  readonly version: string;
  readonly license: string | undefined;
}

function readJson<T>(path: string): T {
  return JSON.parse(readFileSync(join(PACKAGE_ROOT, path), 'utf8')) as T;
}

const LOCK = readJson<{ packages: Record<string, LockEntry> }>('package-lock.json').packages;

export const DIRECT_DEPENDENCIES: readonly string[] = Object.keys(LOCK['']!.dependencies!);

export function lockedPackage(folder: string): LockedPackage {
  const { version, license } = LOCK[folder] ?? {};
  const manifest = join(folder, 'package.json');
  const installed = existsSync(join(PACKAGE_ROOT, manifest))
    ? readJson<LockEntry>(manifest).version
    : undefined;
  if (version === undefined || installed !== version) {
    throw new PgmusterError('INVALID_SETTINGS', `${folder} is not as package-lock.json has it`, {
      facts: { locked: version, installed },
      hint: 'Run "npm ci".',
    });
  }
  return { folder, name: folder.split('node_modules/').at(-1)!, version, license };
}

/** The named packages and all that they need on this platform, ordered by folder. */
export function withDependencies(names: Iterable<string>): LockedPackage[] {
  const folders = new Set([...names].map((name) => `node_modules/${name}`));
  for (const folder of folders) {
    const entry = LOCK[folder];
    const peers = Object.keys(entry?.peerDependencies ?? {}).filter(
      (name) => !entry?.peerDependenciesMeta?.[name]?.optional,
    );
    for (const name of [...Object.keys(entry?.dependencies ?? {}), ...peers]) {
      folders.add(resolve(name, folder));
    }
    // Those for other platforms are in the lock too, but npm has not installed them.
    for (const name of Object.keys(entry?.optionalDependencies ?? {})) {
      const optional = resolve(name, folder);
      if (existsSync(join(PACKAGE_ROOT, optional))) folders.add(optional);
    }
  }
  return [...folders].sort((a, b) => (a < b ? -1 : 1)).map(lockedPackage);
}

/** The folder in which Node finds `name` from the package in `from`. */
function resolve(name: string, from: string): string {
  const folder = join(from, 'node_modules', name);
  if (from === '' || folder in LOCK) return folder;
  return resolve(name, from.slice(0, Math.max(0, from.lastIndexOf('/node_modules/'))));
}
