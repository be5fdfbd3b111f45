import type { Owner } from '#common/files';

/** The owner and mode of the files that a restore adds to the cluster. */
export interface FileAccess {
  readonly owner: Owner | undefined;
  readonly mode: number;
}

/**
 * The mode to restore something with, which had `mode` in a data directory of `directoryMode`.
 * PostgreSQL refuses a data directory that is more open than 0750, and a private key that its group
 * may read. Kubernetes' fsGroup opens both under a running server, so all of such a backup is made private.
 */
export function acceptedMode(mode: number, directoryMode: number): number {
  return (directoryMode & 0o027) === 0 ? mode : mode & 0o700;
}
