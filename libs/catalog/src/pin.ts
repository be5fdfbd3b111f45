import { formatZonedTime } from '#common/time';

import type { BackupRecord } from './backup-record.js';

export function isPinned({ pin }: BackupRecord, now: number): boolean {
  return pin !== null && (pin.until === null || pin.until > now);
}

/** What follows the word "pinned". */
export function describePin({ note, until }: NonNullable<BackupRecord['pin']>): string {
  return (until === null ? '' : ` until ${formatZonedTime(until)}`) + (note && `: ${note}`);
}
