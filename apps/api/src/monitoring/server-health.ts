import { MINUTE, SECOND } from '#common/units';

import type { SelfBackupDto } from '../self-backup/self-backup.dto.js';
import type { AlertHealth } from '../webhooks/event.js';

/** The backup is tried every few seconds, and one attempt that fails should wake nobody. */
const FAILING_GRACE = 30 * SECOND;

/** A server that has just started is still making its first copy. */
const STALE_GRACE = 2 * MINUTE;

/** In milliseconds. */
export interface Ages {
  /** Since any API instance last found the backup to be current. */
  readonly unchecked: number;
  readonly uptime: number;
}

/**
 * What the alerts say of the server's own backup. It is undefined while there is nothing to say,
 * which leaves an open alert open: a backup that is switched off has not recovered.
 */
export function serverHealth(
  { state, problem }: Pick<SelfBackupDto, 'state' | 'problem'>,
  { unchecked, uptime }: Ages,
): AlertHealth | undefined {
  if (!problem) return { status: 'ok', reasons: [] };

  const hasLasted =
    (state === 'failing' && unchecked >= FAILING_GRACE) ||
    (state === 'stale' && Math.min(unchecked, uptime) >= STALE_GRACE);
  if (!hasLasted) return undefined;
  return {
    status: 'warning',
    reasons: [{ code: 'SELF_BACKUP_FAILING', severity: 'warning', ...problem }],
  };
}
