import type { StandbyStatus } from '#catalog/membership';
import { formatSize } from '#common/units';
import { Patroni, type PatroniAccess } from '#patroni/client';
import { lookAt } from '#patroni/view';
import type { ConnectionSettings } from '#postgres/client/connection-settings';
import { expandSettings } from '#postgres/client/conninfo';
import {
  readReplicationState,
  type Address,
  type ReplicationState,
} from '#postgres/client/replication-state';
import { Session } from '#postgres/client/session';
import { runningPostmaster } from '#postgres/server/postmaster';

import type { Surroundings } from '../operation.js';
import type { BackupSettings } from './backup-settings.js';
import { standbyNotReady } from './standby.js';

/** A standby that has more WAL than this to replay is far behind. */
const MAX_LAG_SEGMENTS = 16;

/** How many standbys may stand between one and its primary. */
const MAX_CASCADE = 8;

const HIDDEN = 'it does not show its replication to this role, which needs pg_read_all_stats';

/** A backup waits until its standby has replayed its start, and holds the primary's WAL meanwhile. */
export function judgeStandby(state: ReplicationState, segmentSize: number): StandbyStatus {
  const lagBytes = Number(state.heard - state.replayed);
  const problem = [
    state.delay !== null && `it is delayed by ${state.delay}`,
    state.isPaused && 'it has paused its replay',
    state.receiver === 'hidden' && HIDDEN,
    state.receiver === 'absent' && 'it is not streaming',
    lagBytes > MAX_LAG_SEGMENTS * segmentSize && `it is ${formatSize(lagBytes)} behind`,
  ].find((clause) => clause !== false);
  return { problem: problem ?? null, lagBytes: state.receiver === 'streaming' ? lagBytes : null };
}

/** Where Patroni's leader takes connections, if Patroni can say. */
export async function leaderAddress(
  { signal }: Surroundings,
  access: PatroniAccess | undefined,
): Promise<Address | undefined> {
  const view = access && (await lookAt(new Patroni(access, signal)).catch(() => undefined));
  const { host, port } = view?.leader ?? {};
  return host && port ? { host, port } : undefined;
}

/**
 * Turns settings whose connection is a standby's own into those for a backup of it, which starts and
 * stops on the primary. That is `leader` if Patroni has named one, and else where the WAL comes from.
 * The user and the password are the same there.
 */
export async function throughPrimary(
  surroundings: Surroundings,
  settings: BackupSettings,
  leader?: Address,
): Promise<BackupSettings> {
  const own = await expandSettings(settings.connection);
  const { PGHOSTADDR: _, ...variables } = own.variables ?? {};
  const at = (address: Address): ConnectionSettings => ({ ...own, ...address, variables });

  let connection = own;
  for (let hops = 0; hops < MAX_CASCADE; hops++) {
    await using session = await Session.open(connection, surroundings);
    const state = await readReplicationState(session);
    if (!state) break;

    const next = (hops === 0 ? leader : undefined) ?? state.upstream;
    if (!next) {
      throw standbyNotReady(
        `cannot find the standby's primary: ${state.receiver === 'hidden' ? HIDDEN : 'it is not streaming'}`,
        'Check its replication, or back up from the primary.',
      );
    }
    connection = at(next);
  }
  if (connection === own) return settings;

  const server = await runningPostmaster(settings.pgdata);
  const standby = {
    host: own.host ?? (process.env.PGHOST || server?.hosts[0]),
    port: own.port ?? server?.port,
  };
  return { ...settings, connection, standby };
}
