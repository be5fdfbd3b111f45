import { EXECUTABLE } from '#common/installation';
import { quoteCommandWord } from '#postgres/conf-file';
import { formatLocation, type StoreLocation } from '#storage/location';

/** What this process needed to open the repository. */
export interface RepositoryAccess {
  readonly location: StoreLocation;
  readonly encrypted: boolean;
  readonly passphraseFile: string | undefined;
}

/** They say where the credentials or the certificates are, and are no secrets themselves. */
const POINTERS = [
  'AWS_PROFILE',
  'AWS_SHARED_CREDENTIALS_FILE',
  'AWS_CONFIG_FILE',
  'AWS_EC2_METADATA_DISABLED',
  'NODE_EXTRA_CA_CERTS',
];

/** The words with which the server runs a WAL command on the same repository. None is a secret. */
export function serverCommand(
  command: 'archive-push' | 'archive-get',
  { location, encrypted, passphraseFile }: RepositoryAccess,
): string[] {
  const variables = POINTERS.filter((name) => location.kind === 's3' && process.env[name]).map(
    (name) => `${name}=${process.env[name]}`,
  );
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
    ...(location.kind === 's3' && process.env.AWS_SECRET_ACCESS_KEY
      ? ['AWS_SECRET_ACCESS_KEY']
      : []),
  ];
}
