import { initRemoteRepository } from '#engine/init/init';
import { expandSettings, formatSavedConnection } from '#postgres/client/conninfo';
import { identifyRemote } from '#postgres/client/remote-server';
import { passphraseForNew } from '#repository/crypto/passphrase';
import { INI_NAME } from '#repository/layout';
import { formatIni } from '#settings/ini';

import { formatOf } from '../format-option.js';
import type { Invocation } from '../invocation.js';
import { announceRepository, sayWhatInitWouldDo } from '../new-repository.js';

/** Makes a repository for a server that is reached by a replication connection, and notes how. */
export async function initRemote(invocation: Invocation): Promise<void> {
  const { options, terminal, backupPath } = invocation;
  const { log } = terminal;
  const connection = await invocation.connection();
  const server = await identifyRemote(connection, log);
  const passphrase = await passphraseForNew(options);
  const remoteConnection = formatSavedConnection(
    await Promise.all((await invocation.servers()).map(expandSettings)),
  );

  if (options.check) {
    await sayWhatInitWouldDo(backupPath, log);
  } else {
    const { store, format } = await initRemoteRepository(
      backupPath,
      connection,
      log,
      passphrase,
      options.lockDays,
      formatOf(options),
    );
    // The releases that share format 1 refuse a pg_rman.ini with a key that they do not know.
    const isSaved = format !== 1;
    const saved = { remote: 'true', remoteConnection: remoteConnection || undefined };
    await store.put(INI_NAME, Buffer.from(formatIni(isSaved ? saved : {})));
    await announceRepository(invocation, store, passphrase);
    log(
      isSaved ? 'info' : 'notice',
      isSaved
        ? 'its pg_rman.ini has --remote and the connection, but no password'
        : 'a repository of format 1 cannot note --remote and the connection, so give them to each command',
    );
  }

  log(
    'info',
    `the server is a ${server.isStandby ? 'standby' : 'primary'} of PostgreSQL ${server.majorVersion}; keep "pgmuster stream" running for its WAL, and then run "pgmuster check"`,
  );
  const systemIdentifier = String(server.systemIdentifier);
  terminal.result({ backupPath, systemIdentifier, remoteConnection, settings: [] });
}
