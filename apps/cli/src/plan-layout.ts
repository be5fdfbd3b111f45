import { nameOf } from '#catalog/backup-record';
import type { Decision } from '#catalog/dependency-tracker';
import type { RestoreSummary } from '#catalog/restore-summary';
import { formatSize } from '#common/units';

export function describeDecision({ backup, keep, reason }: Decision): string {
  return `would ${keep ? 'keep' : 'delete'} ${nameOf(backup)}: ${reason}`;
}

export function describeRestore(plan: RestoreSummary): string {
  const { wal } = plan;
  const lines = [
    ['destination', `${plan.pgdata}${plan.overwrites ? ' (replaces the cluster there)' : ''}`],
    ['target', `${plan.target}, on timeline ${plan.timeline}`],
    ...plan.chain.map(({ id, mode }) => ['backup', `${id} (${mode})`]),
    ...plan.tablespaces.map(({ location }) => ['tablespace', location]),
    ['settings', plan.configFile],
    ['data', formatSize(plan.bytes)],
    ['WAL', `${wal.first} to ${wal.last}, stopping at ${wal.stopLsn}`],
    ['last commit', wal.lastCommit ?? 'before the backup'],
  ];
  return lines.map(([label, text]) => `${label}:`.padEnd(14) + text).join('\n');
}
