import { dayOf } from '#catalog/space';
import { parseTimeOrAge } from '#common/time';
import { formatSize, sum } from '#common/units';
import { measureUsage, type Usage } from '#engine/usage';

import type { CommandCall } from '../call.js';
import { columns } from '../columns.js';
import { Invocation } from '../invocation.js';
import { labelled } from '../plan-layout.js';

const DEFAULT_AGE = '14d';

export async function run(call: CommandCall): Promise<void> {
  const { since, recheck = false } = call.options;
  const firstDay = dayOf(parseTimeOrAge(since ?? DEFAULT_AGE).start);
  const invocation = await Invocation.resolve(call.options, call.terminal);
  // The mirror is measured here, and is no place to fall back on.
  await using op = await invocation.open({ fallbacks: [] });

  const usage = await measureUsage(op, { mirrors: invocation.mirrors, recheck });
  const days = usage.days.filter(({ day }) => day >= firstDay);
  call.terminal.result(since === undefined ? usage : { ...usage, days }, () =>
    [describeSpace(usage), ...(days.length > 0 ? [daysTable(days)] : [])].join('\n\n'),
  );
}

function describeSpace(usage: Usage): string {
  const ofMode = (wanted: string, word: string): string[] => {
    const some = usage.backups.filter(({ mode }) => mode === wanted);
    const bytes = sum(some, (backup) => backup.bytes);
    return some.length > 0 ? [`${formatSize(bytes)} in ${some.length} ${word}`] : [];
  };
  const parts = [...ofMode('full', 'FULL'), ...ofMode('incremental', 'INCR')].join(', ');
  return labelled([
    ['backups', formatSize(usage.backupBytes) + (parts && ` (${parts})`)],
    ['WAL', formatSize(usage.walBytes)],
    ['other', formatSize(usage.otherBytes)],
    ['total', formatSize(usage.totalBytes)],
    ...usage.mirrors.map(({ address, totalBytes }) => [
      'mirror',
      `${formatSize(totalBytes)} in ${address}`,
    ]),
  ]);
}

function daysTable(days: Usage['days']): string {
  return columns(
    ['STORED ON', 'BACKUPS', 'WAL', 'TOGETHER'],
    days.map(({ day, backupBytes, walBytes }) => [
      day,
      ...[backupBytes, walBytes, backupBytes + walBytes].map(formatSize),
    ]),
  );
}
