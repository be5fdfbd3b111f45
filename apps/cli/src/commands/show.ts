import { holdsData, nameOf, ownTimes, type BackupRecord } from '#catalog/backup-record';
import { journalDamageWarning } from '#catalog/journal';
import { describeDamage } from '#catalog/page-damage';
import { describeGap } from '#catalog/windows';
import { summarizeGeneration, summarizeIn } from '#engine/generations/summary';
import { describeKept, findKeptClusters } from '#engine/restore/observe/find-kept';
import { recoverableWindows } from '#engine/history/coverage';
import { inEachGeneration, type Operation } from '#engine/operation';
import type { Repository } from '#repository/repository';
import type { Options } from '#settings/table';

import { usageError } from '../arguments.js';
import { Invocation } from '../invocation.js';
import type { CommandCall } from '../call.js';
import { parseSelection, type Selection } from '../selection.js';
import {
  backupIni,
  briefTable,
  detailTable,
  generationHeading,
  windowsTable,
} from '../show-layout.js';

interface Listed {
  readonly repository: Repository;
  readonly backup: BackupRecord;
}

export async function run(call: CommandCall): Promise<void> {
  const invocation = await Invocation.resolve(call.options, call.terminal);
  const { options, terminal } = invocation;
  if (/^windows$/i.test(call.operands[0] ?? '')) return showWindows(invocation, call.operands);

  const detail = /^(detail|timeline)$/i.test(call.operands[0] ?? '');
  const selection = parseSelection(call.operands.slice(detail ? 1 : 0));
  await using op = await invocation.open();

  const lists = await inEachGeneration(op, (one) => listBackups(one, selection, options));
  const listed = lists
    .flat()
    .sort((a, b) => ownTimes(b.backup).startedAt - ownTimes(a.backup).startedAt);
  const backups = listed.map(({ backup }) => backup);
  const data = listed.map(({ repository, backup }) => summarizeIn(repository, backup));

  if (selection?.single) {
    if (backups.length === 0) terminal.log('notice', 'no backup started at that time');
    terminal.result(data, () => listed.map(iniOf).join('\n'));
  } else if (detail) {
    const parents = await parentTimelines(listed);
    terminal.result(data, () => detailTable(backups, parents));
  } else {
    terminal.result(data, () => briefTable(backups));
  }
  // The tables are pg_rman's, and have no column for it.
  if (!selection?.single && op.repository.hasGenerations) nameGenerations(op, listed);
}

/** One generation's backups. It also says what is amiss there. */
async function listBackups(
  op: Operation,
  selection: Selection | undefined,
  { showAll, pgdata }: Options,
): Promise<Listed[]> {
  const { repository } = op;
  const where = repository.hasGenerations ? `in ${repository.generationName}, ` : '';
  const warn = (message: string): void => op.log('warning', where + message);

  const catalog = await repository.records.load();
  for (const id of catalog.unreadable) warn(`the record of backup ${id} cannot be read`);
  const journalDamage = journalDamageWarning(catalog.journal);
  if (journalDamage !== undefined) warn(journalDamage);

  const backups = catalog.backups
    .filter((backup) => selection?.includes(backup) ?? true)
    .filter(({ status }) => status !== 'DELETED' || showAll || selection?.single);
  for (const backup of backups.filter(holdsData)) {
    for (const line of describeDamage(backup.content?.damage)) warn(`${nameOf(backup)}: ${line}`);
  }

  for (const { timeline, gaps } of selection ? [] : await recoverableWindows(op)) {
    for (const gap of gaps) {
      warn(`timeline ${timeline} has a gap at ${describeGap(gap)}; see "show windows"`);
    }
  }

  for (const kept of selection ? [] : await findKeptClusters(op.source, catalog, pgdata)) {
    const { message, fix } = describeKept(kept);
    op.log('notice', `${message}. ${fix}`);
  }
  return backups.map((backup) => ({ repository, backup }));
}

function iniOf({ repository, backup }: Listed): string {
  return backupIni(backup) + (repository.hasGenerations ? `\n# ${repository.generationName}` : '');
}

/** For each backup, the timeline that its own was forked from. */
async function parentTimelines(listed: readonly Listed[]): Promise<Map<BackupRecord, number>> {
  const parents = new Map<BackupRecord, number>();
  for (const [{ wal }, some] of Map.groupBy(listed, ({ repository }) => repository)) {
    const histories = await wal.histories();
    for (const { backup } of some) {
      const parent = histories.get(backup.wal?.timeline ?? 0)?.ancestors.at(-1);
      if (parent) parents.set(backup, parent.timeline);
    }
  }
  return parents;
}

function nameGenerations({ log }: Operation, listed: readonly Listed[]): void {
  for (const [repository, some] of Map.groupBy(listed, (one) => one.repository)) {
    const heading = generationHeading(summarizeGeneration(repository, []));
    log('info', `${some.length} backup(s), up to ${nameOf(some[0]!.backup)}, are of ${heading}`);
  }
}

async function showWindows(invocation: Invocation, operands: readonly string[]): Promise<void> {
  if (operands.length > 1) throw usageError('show windows takes no DATE');
  await using op = await invocation.open();
  if (!op.repository.hasGenerations) {
    const timelines = await recoverableWindows(op);
    return invocation.terminal.result(timelines, () => windowsTable(timelines));
  }

  const all = await inEachGeneration(op, async (one) =>
    summarizeGeneration(one.repository, await recoverableWindows(one)),
  );
  const generations = all
    .filter(({ current, timelines }) => current || timelines.length > 0 || all.length === 1)
    .sort((a, b) => Number(a.current) - Number(b.current) || a.generation - b.generation);
  // A script that looks for the living timeline must find the current generation's.
  const data = generations.flatMap(({ generation, majorVersion, current, timelines }) =>
    timelines.map((one) => ({ ...one, living: one.living && current, generation, majorVersion })),
  );
  invocation.terminal.result(data, () =>
    generations
      .map((one) => `${generationHeading(one)}\n${windowsTable(one.timelines)}`)
      .join('\n\n'),
  );
}
