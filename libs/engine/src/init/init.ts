import { chown, stat } from 'node:fs/promises';

import type { Format } from '#catalog/formats';
import { PgmusterError } from '#common/errors';
import { handOverTo, makeDirectory, type Owner } from '#common/files';
import type { Log } from '#common/log';
import type { ConnectionSettings } from '#postgres/client/connection-settings';
import { identifyRemote } from '#postgres/client/remote-server';
import { readControlFile, type ControlFile } from '#postgres/cluster/control-file';
import { PAGE_SIZE } from '#postgres/cluster/data-directory';
import { WAL_PAGE_SIZE } from '#postgres/wal/wal-page';
import type { ClusterIdentity } from '#repository/description';
import { ObjectLock } from '#repository/object-lock/object-lock';
import { Repository } from '#repository/repository';
import { locationAt, openStore } from '#storage/open-store';

/** Makes a repository for the cluster in `pgdata`, which need not be running. */
export async function initRepository(
  backupPath: string,
  pgdata: string,
  passphrase?: string,
  lockDays?: number,
  format?: Format,
): Promise<Repository> {
  return createRepository(
    backupPath,
    await readControlFile(pgdata),
    await stat(pgdata),
    passphrase,
    lockDays,
    format,
  );
}

/** Makes a repository for the server at the end of a replication connection. It belongs to the caller. */
export async function initRemoteRepository(
  backupPath: string,
  connection: ConnectionSettings,
  log: Log,
  passphrase?: string,
  lockDays?: number,
  format?: Format,
): Promise<Repository> {
  const server = await identifyRemote(connection, log);
  return createRepository(backupPath, server, undefined, passphrase, lockDays, format);
}

type PageSizes = Pick<ControlFile, 'blockSize' | 'walBlockSize'>;

/** The server's own user reads and writes WAL here, so root makes the repository that user's. */
export async function createRepository(
  backupPath: string,
  control: ClusterIdentity & PageSizes,
  user: Owner | undefined,
  passphrase: string | undefined,
  lockDays?: number,
  format?: Format,
): Promise<Repository> {
  assertStandardPages(control);
  const store = openStore(locationAt(backupPath));
  if (store.capabilities.directory === undefined) {
    return Repository.create(store, control, passphrase, lockDays, format);
  }
  if (lockDays !== undefined) throw new ObjectLock(store).cannotLock();

  const owner = user && handOverTo(user);
  await makeDirectory(backupPath, 0o700, owner);
  const repository = await Repository.create(store, control, passphrase, undefined, format);

  if (owner && (await stat(backupPath)).uid === 0) {
    for (const name of ['', ...(await repository.store.children(''))]) {
      if (!name.startsWith('.')) {
        await chown(`${backupPath}/${name}`, owner.uid, owner.gid);
      }
    }
  }
  return repository;
}

export function assertStandardPages({ blockSize, walBlockSize }: PageSizes): void {
  if (blockSize === PAGE_SIZE && walBlockSize === WAL_PAGE_SIZE) return;

  throw new PgmusterError(
    'BLOCK_SIZE_MISMATCH',
    'this PostgreSQL was built with another page size',
    {
      facts: { blockSize, walBlockSize },
      hint: 'pgmuster works with the standard size of 8 kB for data and WAL pages.',
    },
  );
}
