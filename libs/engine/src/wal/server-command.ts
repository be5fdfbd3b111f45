import { EXECUTABLE } from '#common/installation';
import { quoteCommandWord } from '#postgres/conf/conf-file';
import { accessVariables, formatLocation, type StoreLocation } from '#storage/location';
import type { Operation } from '../operation.js';

/** What this process needed to open the repository. */
export interface RepositoryAccess {
  readonly location: StoreLocation;
  readonly encrypted: boolean;
  readonly passphraseFile: string | undefined;
}

/** The words with which the server runs a WAL command on the same repository. None is a secret. */
export function serverCommand(
  command: 'archive-push' | 'archive-get',
  { location, encrypted, passphraseFile }: RepositoryAccess,
): string[] {
  const variables = accessVariables(location)
    .pointers.filter((name) => process.env[name])
    .map((name) => `${name}=${process.env[name]}`);
  return [
    ...(variables.length > 0 ? ['env', ...variables] : []),
    EXECUTABLE,
    command,
    '-B',
    formatLocation(location),
    ...(encrypted && passphraseFile !== undefined ? [`--passphrase-file=${passphraseFile}`] : []),
  ];
}

export function quoteCommand(words: readonly string[]): string {
  return words.map(quoteCommandWord).join(' ');
}

/** The variables that hold secrets which that command needs, and which the server may not have. */
export function secretVariables({
  location,
  encrypted,
  passphraseFile,
}: RepositoryAccess): string[] {
  return [
    ...(encrypted && passphraseFile === undefined ? ['PGMUSTER_PASSPHRASE'] : []),
    ...accessVariables(location).secrets.filter((name) => process.env[name]),
  ];
}

export function accessOf({ repository, passphraseFile }: Operation): RepositoryAccess {
  return {
    location: repository.location,
    encrypted: Boolean(repository.cipher),
    passphraseFile,
  };
}

/** The settings with which a server pushes its WAL into the repository. */
export function pushSettings(
  access: RepositoryAccess,
): Record<'archive_mode' | 'archive_command', string> {
  return {
    archive_mode: 'on',
    archive_command: `${quoteCommand(serverCommand('archive-push', access))} %p`,
  };
}
