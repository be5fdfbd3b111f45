import { readdir } from 'node:fs/promises';
import { join } from 'node:path';

import type { PatroniStatus } from '#catalog/membership';
import { explain } from '#common/errors';
import { SECOND } from '#common/units';
import { Patroni, type PatroniAccess } from '#patroni/client';
import { lookAt } from '#patroni/view';
import { readControlFile, currentTimeline } from '#postgres/cluster/control-file';
import { runningPostmaster } from '#postgres/server/postmaster';
import { timelineOfName, walFileKind } from '#postgres/wal/wal-name';
import type { ServerRole } from '#workflows/reports';

export interface RoleOnTimeline {
  readonly role: ServerRole;
  readonly timeline: number | null;
}

/** What the server on a data directory is now. By this the API sends backups after a failover. */
export async function serverRole(pgdata: string): Promise<RoleOnTimeline> {
  try {
    const postmaster = await runningPostmaster(pgdata);
    const control = await readControlFile(pgdata);
    const isDown =
      !postmaster || postmaster.status === 'stopping' || control.state === 'in crash recovery';
    const role = isDown ? 'stopped' : control.state === 'in production' ? 'primary' : 'standby';
    // A standby notes a new timeline in its control file only when it next writes pages out.
    const received = role === 'standby' ? await timelinesIn(join(pgdata, 'pg_wal')) : [];
    return { role, timeline: Math.max(currentTimeline(control), ...received) };
  } catch {
    return { role: 'stopped', timeline: null };
  }
}

async function timelinesIn(walDirectory: string): Promise<Set<number>> {
  const names = await readdir(walDirectory).catch(() => []);
  return new Set(names.filter((name) => walFileKind(name) === 'segment').map(timelineOfName));
}

/** A heartbeat must not wait long for a Patroni that has lost its configuration store. */
const PATRONI_PATIENCE = 2 * SECOND;

/** Who leads, and who else is a member. The API prefers the leader to any other primary. */
export async function patroniStatus(
  access: PatroniAccess,
  signal: AbortSignal,
): Promise<PatroniStatus> {
  try {
    const { self, leader, members, paused, claim } = await lookAt(
      new Patroni(access, signal, PATRONI_PATIENCE),
    );
    return {
      problem: null,
      member: self.name,
      leader: leader?.name ?? null,
      members: members.map(({ name }) => name),
      paused,
      restore: claim ? { workflow: claim.workflow, member: claim.member } : null,
    };
  } catch (error) {
    return {
      problem: explain(error).message,
      member: null,
      leader: null,
      members: [],
      paused: false,
      restore: null,
    };
  }
}
