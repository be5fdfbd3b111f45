import { readFile, stat, unlink } from 'node:fs/promises';
import { hostname } from 'node:os';
import { join } from 'node:path';

import { ifExists, isWithin, replaceFile } from '#common/files';
import { productVersion } from '#common/installation';
import { confLine, parseConfLine, type ConfSetting } from '#postgres/conf-file';
import { readConfTree } from '#postgres/conf-tree';
import { formatLsn } from '#postgres/lsn';
import type { RecoveryPoint } from '#postgres/recovery-target';
import { formatTimestamp } from '#postgres/timestamp';
import { historyFileName } from '#postgres/wal-name';

import type { Operation } from '../operation.js';
import type { RestorePlan } from './plan.js';
import type { FileAccess } from './rebuild.js';

/** pg_rman's name, which its users' scripts know. */
const RECOVERY_CONF = 'pg_rman_recovery.conf';

/** Left over from an earlier recovery or a standby, these would steer or stall this one. */
const INHERITED =
  /^(recovery_target.*|restore_command|recovery_end_command|archive_cleanup_command|recovery_min_apply_delay)$/;

/** These would send a restored copy to the original's files. */
const ORIGINAL_PATHS = /^(data_directory|external_pid_file)$/;

/** Sets the restored cluster up to recover to the plan's target, and to nothing else. */
export async function writeRecoverySettings(
  op: Operation,
  plan: RestorePlan,
  restoreCommand: string,
  access: FileAccess,
): Promise<void> {
  const { pgdata } = plan.destination;
  const { source } = plan.chain[0]!.content;
  const [main, auto] = [join(pgdata, 'postgresql.conf'), join(pgdata, 'postgresql.auto.conf')];
  const signature = `# added by pgmuster ${productVersion()}`;

  const moved = source.pgdata !== pgdata;
  const isStale = ({ name }: ConfSetting): boolean =>
    INHERITED.test(name) || (moved && ORIGINAL_PATHS.test(name));
  const { files } = await readConfTree(main, auto);
  for (const file of files.filter((path) => isWithin(pgdata, path))) {
    await editConf(file, access, (lines) => lines.flatMap((line) => withoutStale(line, isStale)));
  }

  const settings = [confLine('restore_command', restoreCommand), ...targetSettings(plan)];
  if (files.includes(main)) {
    await replaceFile(join(pgdata, RECOVERY_CONF), [signature, ...settings, ''].join('\n'), access);
    await append(main, access, [`${confLine('include', RECOVERY_CONF)} ${signature}`]);
  } else {
    await append(auto, access, [signature, ...settings]);
  }

  const { copyPort } = plan.request;
  if (copyPort !== undefined) {
    await append(auto, access, [signature, ...copySettings(copyPort)]);
  } else if (moved && source.host === hostname() && (await ifExists(stat(source.pgdata)))) {
    op.log(
      'warning',
      `if this is a copy, start it with archive_mode off and on another port, or it will archive beside "${source.pgdata}"`,
    );
  }

  await ifExists(unlink(join(pgdata, 'standby.signal')));
  await replaceFile(join(pgdata, 'recovery.signal'), `${signature}\n`, access);
}

function withoutStale(line: string, isStale: (setting: ConfSetting) => boolean): string[] {
  const setting = parseConfLine(line);
  if (setting?.name.startsWith('include') && setting.value.endsWith(RECOVERY_CONF)) return [];
  return setting && isStale(setting) ? [`# disabled by pgmuster: ${line}`] : [line];
}

function targetSettings({ point, history, inventory, request }: RestorePlan): string[] {
  const { action } = request.target;
  const inclusive = 'inclusive' in point ? point.inclusive : undefined;
  // The server refuses a timeline number whose history it cannot read.
  const known = history.timeline === 1 || inventory.files.has(historyFileName(history.timeline));

  return [
    ...pointSetting(point),
    ...(inclusive === undefined ? [] : [confLine('recovery_target_inclusive', String(inclusive))]),
    confLine('recovery_target_timeline', known ? String(history.timeline) : 'current'),
    ...(action === undefined ? [] : [confLine('recovery_target_action', action)]),
  ];
}

function pointSetting(point: RecoveryPoint): string[] {
  switch (point.kind) {
    case 'end':
      return [];
    case 'immediate':
      return [confLine('recovery_target', 'immediate')];
    case 'time':
      return [confLine('recovery_target_time', formatTimestamp(point.time))];
    case 'xid':
      return [confLine('recovery_target_xid', String(point.xid))];
    case 'lsn':
      return [confLine('recovery_target_lsn', formatLsn(point.lsn))];
    case 'name':
      return [confLine('recovery_target_name', point.name)];
  }
}

/** A copy must not touch the original's archive or logs, wait for its standbys or drain its slots. */
function copySettings(port: number): string[] {
  return [
    confLine('archive_mode', 'off'),
    confLine('port', String(port)),
    confLine('synchronous_standby_names', ''),
    confLine('max_logical_replication_workers', '0'),
    confLine('log_directory', 'log'),
  ];
}

function append(path: string, access: FileAccess, added: readonly string[]): Promise<void> {
  return editConf(path, access, (lines) => [
    ...lines,
    ...added.map((line) => Buffer.from(line).toString('latin1')),
  ]);
}

/** Lines are read as Latin-1, so that the bytes of those left alone stay as they are. */
async function editConf(
  path: string,
  access: FileAccess,
  edit: (lines: string[]) => string[],
): Promise<void> {
  const before = (await ifExists(readFile(path, 'latin1'))) ?? '';
  const lines = before === '' ? [] : before.replace(/\n$/, '').split('\n');
  const after = edit(lines)
    .map((line) => `${line}\n`)
    .join('');
  if (after === before) return;

  const mode = (await ifExists(stat(path)))?.mode ?? access.mode;
  await replaceFile(path, Buffer.from(after, 'latin1'), { ...access, mode: mode & 0o777 });
}
