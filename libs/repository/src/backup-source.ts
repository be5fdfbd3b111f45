import type { DataBackup } from '#catalog/backup-record';
import { Catalog } from '#catalog/catalog';

import type { ClusterIdentity, Description } from './description.js';
import type { ChainImage } from './packs/chain-image.js';
import { PageReader } from './packs/page-reader.js';
import { StreamStore } from './wal/stream-store.js';
import { WalStore } from './wal/wal-store.js';

/**
 * All that is read to make a cluster from backups: the catalog, a chain's files and pages, and WAL.
 * Nothing can be written through it.
 */
export interface BackupSource {
  readonly cluster: ClusterIdentity;
  /** Of the whole repository, and so of the other generations too. */
  readonly description: Description | undefined;
  readonly wal: Pick<WalStore, 'read' | 'assertOwn' | 'writtenAt' | 'histories'>;
  readonly stream: Pick<StreamStore, 'read'>;

  /** The backups as they are now. */
  catalog(): Promise<Catalog>;

  /** The folders and files that the tip of a chain had. `chain` is newest first. */
  files(chain: readonly DataBackup[]): Promise<ChainImage>;

  /** Opens a chain's pages for reading by range. `chain` has the backups' ids, newest first. */
  pages(chain: readonly string[]): PageReader;
}
