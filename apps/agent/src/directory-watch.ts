import { succeedsWithin } from '#common/concurrency';
import { resolveLinks } from '#common/files';
import { formatIsoTime } from '#common/time';
import { SECOND } from '#common/units';
import { observeDirectory } from '#engine/health/observe-server';
import { isInService, readMarker } from '#engine/restore-marker';
import { readKeptState } from '#engine/restore/observe/kept-state';
import { askServer } from '#engine/restore/recover/ask-server';
import type { DirectoryStatus } from '#workflows/directory-status';
import type { Copy } from '#workflows/reports';

import type { ClusterEntry } from './agent-file.js';

/** A heartbeat waits this long, so that one hung disk does not silence the other clusters. */
const PATIENCE = 3 * SECOND;

/** Tells how a cluster's data directory and its copies stand. One that does not answer is left out. */
export class DirectoryWatch {
  /** The looks that have outlasted a heartbeat. No other is begun behind one. */
  private readonly hung = new Set<string>();

  async describe(cluster: ClusterEntry, copies: readonly Copy[]): Promise<DirectoryStatus[]> {
    const { pgdata } = cluster.settings;
    const looks = [
      ...(pgdata === undefined ? [] : [this.look(cluster, pgdata, false)]),
      ...copies.map((copy) => this.look(cluster, copy.pgdata, true)),
    ];
    return (await Promise.all(looks)).filter((status) => status !== undefined);
  }

  private async look(
    cluster: ClusterEntry,
    pgdata: string,
    isCopy: boolean,
  ): Promise<DirectoryStatus | undefined> {
    if (this.hung.has(pgdata)) return undefined;
    const look = observe(cluster, pgdata, isCopy).catch(() => undefined);
    if (await succeedsWithin(PATIENCE, look)) return look;
    this.hung.add(pgdata);
    void look.then(() => this.hung.delete(pgdata));
    return undefined;
  }
}

async function observe(
  { connection }: ClusterEntry,
  pgdata: string,
  isCopy: boolean,
): Promise<DirectoryStatus> {
  const { state, isStandby, postmaster } = await observeDirectory(pgdata);
  const marker = await readMarker(pgdata);
  const kept = await readKeptState(await resolveLinks(pgdata));

  const quietly = { log: (): void => {}, signal: AbortSignal.timeout(PATIENCE - SECOND) };
  const report =
    state === 'recovering' && postmaster?.status === 'ready'
      ? await askServer(quietly, connection, postmaster).catch(() => undefined)
      : undefined;
  return {
    pgdata,
    isCopy,
    state: report?.mode === 'paused' ? 'paused' : state,
    isStandby,
    port: postmaster?.port ?? null,
    listensOn: postmaster?.hosts[0] ?? null,
    restore: marker
      ? {
          workflowId: marker.requestId,
          hasOpened: await isInService(pgdata),
          hasLandedWrong: marker.failed === true,
        }
      : null,
    kept:
      kept && kept.phase !== 'building' && kept.phase !== 'discarding'
        ? { since: formatIsoTime(kept.since), bytes: kept.bytes }
        : null,
  };
}
