import { holdsData, nameOf, ownTimes } from '#catalog/backup-record';
import { summarize } from '#catalog/backup-summary';
import { journalDamageWarning } from '#catalog/journal';
import { describeDamage } from '#catalog/page-damage';
import { describeGap } from '#catalog/windows';
import { describeKept, findKeptClusters } from '#engine/restore/observe/find-kept';
import { recoverableWindows } from '#engine/history/coverage';

import { usageError } from '../arguments.js';
import { Invocation } from '../invocation.js';
import type { CommandCall } from '../call.js';
import { parseSelection } from '../selection.js';
import { backupIni, briefTable, detailTable, windowsTable } from '../show-layout.js';

export async function run(call: CommandCall): Promise<void> {
  const invocation = await Invocation.resolve(call.options, call.terminal);
  const { options, terminal } = invocation;
  if (/^windows$/i.test(call.operands[0] ?? '')) return showWindows(invocation, call.operands);

  const detail = /^(detail|timeline)$/i.test(call.operands[0] ?? '');
  const selection = parseSelection(call.operands.slice(detail ? 1 : 0));
  await using op = await invocation.open();

  const catalog = await op.repository.records.load();
  for (const id of catalog.unreadable) {
    terminal.log('warning', `the record of backup ${id} cannot be read`);
  }
  const journalDamage = journalDamageWarning(catalog.journal);
  if (journalDamage !== undefined) terminal.log('warning', journalDamage);

  const backups = catalog.backups
    .filter((backup) => selection?.includes(backup) ?? true)
    .filter(({ status }) => status !== 'DELETED' || options.showAll || selection?.single)
    .sort((a, b) => ownTimes(b).startedAt - ownTimes(a).startedAt);
  const data = backups.map(summarize);
  for (const backup of backups.filter(holdsData)) {
    for (const line of describeDamage(backup.content?.damage)) {
      terminal.log('warning', `${nameOf(backup)}: ${line}`);
    }
  }

  for (const { timeline, gaps } of selection ? [] : await recoverableWindows(op)) {
    for (const gap of gaps) {
      terminal.log(
        'warning',
        `timeline ${timeline} has a gap at ${describeGap(gap)}; see "show windows"`,
      );
    }
  }

  for (const kept of selection ? [] : await findKeptClusters(op.source, catalog, options.pgdata)) {
    const { message, fix } = describeKept(kept);
    terminal.log('notice', `${message}. ${fix}`);
  }

  if (selection?.single) {
    if (backups.length === 0) terminal.log('notice', 'no backup started at that time');
    terminal.result(data, () => backups.map(backupIni).join('\n'));
  } else if (detail) {
    const histories = await op.repository.wal.histories();
    terminal.result(data, () => detailTable(backups, histories));
  } else {
    terminal.result(data, () => briefTable(backups));
  }
}

async function showWindows(invocation: Invocation, operands: readonly string[]): Promise<void> {
  if (operands.length > 1) throw usageError('show windows takes no DATE');
  await using op = await invocation.open();

  const timelines = await recoverableWindows(op);
  invocation.terminal.result(timelines, () => windowsTable(timelines));
}
