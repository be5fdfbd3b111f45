import { realpath } from 'node:fs/promises';
import { join, relative } from 'node:path';

import { isWithin, replaceFile } from '#common/files';
import { confLine, quoteShellWord } from '#postgres/conf/conf-file';

import type { RestorePlan } from '../decide/plan.js';
import { DISABLED } from './config-files.js';
import type { FileAccess } from './file-access.js';

const SCRIPT = 'pgmuster_recovery_end.sh';

/** A recovery's own lines. ALTER SYSTEM copies what its file includes into it, so they go by name. */
const OWN_LINES = [
  '/^recovery_target[a-z_]* *=/d',
  '/^recovery_end_command *=/d',
  '/^restore_command *=/d',
  '/^include_if_exists *=.*pg_rman_recovery[.]conf/d',
];
const INCLUDE = `s/^include *=.*pg_rman_recovery[.]conf/${DISABLED}&/`;
const OWNERS_COMMAND = `s/^${DISABLED}\\( *restore_command\\)/\\1/`;

/**
 * Writes the script with which the server takes the recovery's settings back when it has ended, and
 * returns the line that has it do so. A standby that is made from it later would inherit the target.
 */
export async function writeRecoveryEnd(
  { destination: { pgdata }, config }: RestorePlan,
  keepsInclude: boolean,
  /** The names of further settings that are this recovery's own. */
  others: readonly string[],
  access: FileAccess,
): Promise<string> {
  const edit = (file: string, commands: readonly string[]): string =>
    ['edit', file, ...commands.flatMap((command) => ['-e', command])].map(quoteShellWord).join(' ');

  // Patroni renames the main file before it writes its own.
  const main = config.takesInclude && !keepsInclude ? await realpath(config.mainFile) : undefined;
  const mainFiles = (main === undefined ? [] : [main, main.replace(/\.conf$/, '.base.conf')]).map(
    (path) => (isWithin(pgdata, path) ? `./${relative(pgdata, path)}` : path),
  );

  const lines = [
    '# pgmuster has the server run this once, in its data directory, when its recovery has ended.',
    'export LC_ALL=C',
    'edit() {',
    '  file=$1 && shift && [ -f "$file" ] || return 0',
    '  new=$file.pgmuster-new',
    '  cp -p "$file" "$new" && sed "$@" "$file" >"$new" && { sync "$new"; mv -f "$new" "$file"; }',
    '}',
    edit('./postgresql.auto.conf', [
      ...OWN_LINES,
      ...others.map((name) => `/^${name} *=/d`),
      ...(keepsInclude ? [] : [OWNERS_COMMAND]),
    ]),
    ...mainFiles.map((file) => edit(file, [INCLUDE, OWNERS_COMMAND])),
    'chmod u+w pg_tblspc',
    `rm -f ${SCRIPT} pg_wal/pgmuster_spool/*.stored pg_wal/pgmuster_spool/*.planned`,
  ];
  await replaceFile(join(pgdata, SCRIPT), `${lines.join('\n')}\n`, access);
  return confLine('recovery_end_command', `/bin/sh ${SCRIPT} || true`);
}
