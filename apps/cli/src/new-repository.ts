import { existsSync } from 'node:fs';

import { explain } from '#common/errors';
import type { Log } from '#common/log';
import { hintAtVersions } from '#repository/lost-repository';
import type { ObjectStore } from '#storage/object-store';
import { locationAt, openStore } from '#storage/open-store';

import type { Invocation } from './invocation.js';

/** Says that "init" has made a repository, and what its owner must know. */
export async function announceRepository(
  { options, terminal, backupPath }: Invocation,
  store: ObjectStore,
  passphrase: string | undefined,
): Promise<void> {
  terminal.log('info', `made a repository in "${backupPath}"`);
  if (options.lockDays !== undefined) {
    terminal.log(
      'notice',
      `all that a backup needs will be locked for ${options.lockDays} day(s) after it, and nobody can lift that`,
    );
  }
  const past = await hintAtVersions(store);
  if (past) {
    terminal.log('warning', `the bucket has versions of an earlier repository here.${past}`);
  }
  if (passphrase !== undefined) {
    terminal.log(
      'notice',
      'it is encrypted: keep the passphrase on another host too, since nothing can be restored without it',
    );
  }
}

/** Never fails, since --check is also how the settings for an existing repository are printed. */
export async function sayWhatInitWouldDo(backupPath: string, log: Log): Promise<void> {
  try {
    const store = openStore(locationAt(backupPath));
    const { directory } = store.capabilities;
    const isNew = directory !== undefined && !existsSync(directory);
    const names = isNew ? [] : await store.children('');
    if (names.every((name) => name.startsWith('.'))) {
      log('info', `would make a repository in "${backupPath}"`);
    } else log('notice', `"${backupPath}" is not empty, so no new repository can be made there`);
  } catch (error) {
    log('warning', `"${backupPath}" cannot be looked at: ${explain(error).message}`);
  }
}
