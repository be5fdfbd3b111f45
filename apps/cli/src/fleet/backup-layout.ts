import type { BackupDto } from '#api/clusters/cluster.dto';
import type { DecisionDto, ResultDto } from '#api/workflows/result.dto';
import { MODE_LABELS } from '#catalog/backup-record';
import { formatLocalTime } from '#common/time';
import { formatSize } from '#common/units';

import { columns, plain } from '../columns.js';
import { labelled } from '../plan-layout.js';

function nameOf({ mode, id }: BackupDto): string {
  return `${MODE_LABELS[mode]} backup ${id}`;
}

function pinOf({ pin }: BackupDto): string {
  if (!pin) return '';
  const until = pin.until === null ? '' : ` until ${formatLocalTime(Date.parse(pin.until))}`;
  return `pinned${until}${pin.note && `: ${pin.note}`}`;
}

export function backupsTable(backups: readonly BackupDto[]): string {
  return columns(
    ['ID', 'STARTED', 'MODE', 'STATUS', 'STORED', 'NOTE'],
    backups.map((backup) => [
      backup.id,
      formatLocalTime(Date.parse(backup.startedAt)),
      MODE_LABELS[backup.mode],
      backup.status,
      formatSize(backup.storedBytes),
      [pinOf(backup), backup.problem].filter(Boolean).join('; '),
    ]),
  );
}

export function describeBackup({ backup, keep, reason }: DecisionDto): string {
  const lines = [
    ['backup', nameOf(backup)],
    ['started', formatLocalTime(Date.parse(backup.startedAt))],
    ['status', [backup.status, backup.problem, pinOf(backup)].filter(Boolean).join('; ')],
    ['builds on', backup.parentId ?? '-'],
    ['stored', formatSize(backup.storedBytes)],
    ['retention', `${keep ? 'keeps' : 'will delete'} it: ${reason}`],
  ];
  return labelled(lines.map((line) => line.map(plain)));
}

export function describePinned(backup: BackupDto): string {
  return plain(`${nameOf(backup)} is ${pinOf(backup) || 'without a pin'}`);
}

/** A dry run gives every decision, and a real one only what has gone. */
export function describeDecisions(
  { decisions = [], expiredWalFiles }: Pick<ResultDto, 'decisions' | 'expiredWalFiles'>,
  dryRun: boolean,
): string {
  const lines = decisions
    .filter(({ keep }) => dryRun || !keep)
    .map(({ backup, keep, reason }) => {
      const verb = keep ? 'would keep' : dryRun ? 'would delete' : 'deleted';
      return plain(`${verb} ${nameOf(backup)}: ${reason}`);
    });
  if (expiredWalFiles !== undefined) {
    lines.push(`${dryRun ? 'would expire' : 'expired'} ${expiredWalFiles} WAL file(s)`);
  }
  return lines.join('\n');
}
