import { readControlFile, currentTimeline } from '#postgres/control-file';
import { runningPostmaster } from '#postgres/postmaster';
import type { ServerRole } from '#workflows/reports';

/** What the server on a data directory is now. By this the API sends backups after a failover. */
export async function serverRole(
  pgdata: string | undefined,
): Promise<{ role: ServerRole; timeline: number | null }> {
  if (pgdata === undefined) return { role: 'none', timeline: null };

  try {
    const [postmaster, control] = [await runningPostmaster(pgdata), await readControlFile(pgdata)];
    return {
      role: !postmaster ? 'stopped' : control.state === 'in production' ? 'primary' : 'standby',
      timeline: currentTimeline(control),
    };
  } catch {
    return { role: 'stopped', timeline: null };
  }
}
