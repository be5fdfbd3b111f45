import { nameOf } from '#catalog/backup-record';
import type { Decision } from '#catalog/dependency-tracker';
import type {
  ForgetSummary,
  LandingSummary,
  RestoreSummary,
  UndoSummary,
} from '#catalog/restore-summary';
import { formatLocalTime } from '#common/time';
import { formatSize } from '#common/units';
import type { DrillResult } from '#engine/drill/drill';

export function describeDecision({ backup, keep, reason }: Decision): string {
  return `would ${keep ? 'keep' : 'delete'} ${nameOf(backup)}: ${reason}`;
}

export function describeRestore(plan: RestoreSummary): string {
  const { wal } = plan;
  return labelled([
    ['destination', `${plan.pgdata}${plan.overwrites ? ' (replaces the cluster there)' : ''}`],
    ['target', `${plan.target}, on timeline ${plan.timeline}`],
    ...(plan.timelineReason && plan.timeline > 1 ? [['timeline', plan.timelineReason]] : []),
    ...plan.chain.map(({ id, mode }) => ['backup', `${id} (${mode})`]),
    ...plan.tablespaces.map(({ location }) => ['tablespace', location]),
    ['settings', plan.configFile],
    ['data', formatSize(plan.bytes)],
    ['WAL', `${wal.first} to ${wal.last}, stopping at ${wal.stopLsn}`],
    ['last commit', wal.lastCommit ?? 'before the backup'],
    ...(plan.wayBack ? [['way back', plan.wayBack.reason]] : []),
  ]);
}

export function describeUndo({ pgdata, keptSince, bytes, leftBehind }: UndoSummary): string {
  const left = leftBehind.map(({ timeline, commits, atLeast, firstCommit, lastCommit }) => {
    const when = firstCommit === null ? '' : `, from ${firstCommit} to ${lastCommit}`;
    return `${atLeast ? 'at least ' : ''}${commits} commit(s) of timeline ${timeline}${when}`;
  });
  return labelled([
    ['destination', pgdata],
    ['puts back', `the cluster that was replaced at ${formatLocalTime(Date.parse(keptSince))}`],
    ['data', formatSize(bytes)],
    ['leaves', left.join('; ') || 'no commit behind'],
  ]);
}

export function describeForgotten(
  { pgdata, keptSince, bytes }: ForgetSummary,
  isDry: boolean,
): string {
  if (keptSince === null) return `no replaced cluster is kept in "${pgdata}"`;
  return `${isDry ? 'would remove' : 'removed'} the cluster that was replaced at ${formatLocalTime(Date.parse(keptSince))}, ${formatSize(bytes)}`;
}

export function describeServer(server: {
  state: string;
  port?: number;
  landing?: LandingSummary;
}): string {
  const { state, port, landing } = server;
  const lastCommit = landing?.lastCommit ? `; its last commit is of ${landing.lastCommit}` : '';
  return `the server is ${state}${port ? `, on port ${port}` : ''}${lastCommit}`;
}

export function describeDrill(result: DrillResult): string {
  const { plan, databases, tables, indexes, checks } = result;
  const seconds = (value: number): string => `${value.toFixed(1)} s`;
  return labelled([
    ['drill', 'passed'],
    ['recovered to', `${plan.target}, from ${plan.chain.at(-1)!.id}`],
    ['last commit', plan.wal.lastCommit ?? 'before the backup'],
    [
      'time',
      `${seconds(result.recoverySeconds)}: ${seconds(result.restoreSeconds)} to restore, ${seconds(result.replaySeconds)} to replay`,
    ],
    ['amcheck', `${tables} tables and ${indexes} indexes in ${databases} database(s)`],
    ...checks.map((name) => ['check', name]),
  ]);
}

export function labelled(lines: ReadonlyArray<readonly string[]>): string {
  return lines.map(([label, text]) => `${label}:`.padEnd(14) + text).join('\n');
}
