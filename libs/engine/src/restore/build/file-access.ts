import type { Owner } from '#common/files';

/** The owner and mode of the files that a restore adds to the cluster. */
export interface FileAccess {
  readonly owner: Owner | undefined;
  readonly mode: number;
}
