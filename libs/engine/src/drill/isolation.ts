import { open, stat } from 'node:fs/promises';
import { join } from 'node:path';

import { hasCode } from '#common/errors';
import { handOverTo, replaceFile } from '#common/files';
import { userName } from '#common/user';
import { editConf } from '#postgres/conf/conf-edit';
import { confLine } from '#postgres/conf/conf-file';
import type { ConnectionSettings } from '#postgres/client/connection-settings';
import { Session } from '#postgres/client/session';

import type { Surroundings } from '../operation.js';

/** A drill's server listens on no TCP port, so this number only names its socket. */
export const DRILL_PORT = 5432;

const ISOLATION = {
  listen_addresses: '',
  unix_socket_directories: '.',
  unix_socket_group: '',
  unix_socket_permissions: '0700',
  ssl: 'off',
  archive_mode: 'off',
  archive_cleanup_command: '',
  recovery_end_command: '',
  primary_conninfo: '',
  // Without hot standby a recovery does not insist on the original's limits. So there need be no
  // background workers, which would run subscriptions and the jobs of extensions such as pg_cron.
  hot_standby: 'off',
  max_worker_processes: '0',
  max_wal_senders: '0',
  autovacuum: 'off',
  session_replication_role: 'replica',
  // The original may be running on this host, with most of its memory.
  shared_buffers: '256MB',
  huge_pages: 'off',
  logging_collector: 'off',
  log_destination: 'stderr',
};

const HBA_FILE = 'pgmuster_drill_hba.conf';

/** The settings under which a restored copy reaches nothing, and nothing but its owner reaches it. */
export async function isolatingSettings(pgdata: string): Promise<Record<string, string>> {
  const access = { mode: 0o600, owner: handOverTo(await stat(pgdata)) };
  await replaceFile(join(pgdata, HBA_FILE), 'local all all trust\n', access);
  return { ...ISOLATION, hba_file: join(pgdata, HBA_FILE) };
}

/** Writes those settings into its files. */
export async function isolate(pgdata: string): Promise<void> {
  const settings = Object.entries(await isolatingSettings(pgdata));
  const append = settings.map(([name, text]) => confLine(name, text));
  const access = { mode: 0o600, owner: handOverTo(await stat(pgdata)) };
  await editConf(join(pgdata, 'postgresql.auto.conf'), { append }, access);
}

/** The way to an isolated server. A socket's path must be short, so it goes through a descriptor. */
export async function privateSocket(
  pgdata: string,
): Promise<AsyncDisposable & { address: ConnectionSettings }> {
  const folder = await open(pgdata);
  return {
    address: {
      host: `/proc/self/fd/${folder.fd}`,
      port: DRILL_PORT,
      sslmode: 'disable',
      variables: { PGHOSTADDR: '', PGOPTIONS: '' },
    },
    [Symbol.asyncDispose]: () => folder.close(),
  };
}

/** Enters as any role that is likely to exist, to learn the name of a superuser. */
export async function superuserAt(
  surroundings: Surroundings,
  address: ConnectionSettings,
  known: Pick<ConnectionSettings, 'username' | 'dbname'>,
): Promise<ConnectionSettings> {
  let refusal: unknown;
  for (const username of new Set([
    known.username ?? 'postgres',
    'postgres',
    userName() ?? 'postgres',
  ])) {
    // A connection string would lead to the original.
    const given = /=|:\/\//.test(known.dbname ?? '') ? undefined : known.dbname;
    for (const dbname of new Set([given ?? 'postgres', 'postgres', 'template1'])) {
      try {
        await using session = await Session.open({ ...address, username, dbname }, surroundings);
        const [role] = await session.query<{ rolname: string }>(
          'SELECT rolname FROM pg_catalog.pg_roles WHERE rolsuper AND rolcanlogin ORDER BY oid LIMIT 1',
        );
        return { ...address, username: role?.rolname ?? username, dbname };
      } catch (error) {
        if (!hasCode(error, 'CONNECTION_FAILED')) throw error;
        refusal ??= error;
      }
    }
  }
  throw refusal;
}
