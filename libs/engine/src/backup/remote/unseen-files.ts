import { basename, dirname, join, relative, resolve } from 'node:path';

import { REMOTE_PGDATA } from '#catalog/backup-record';
import { hasCode } from '#common/errors';
import { isWithin } from '#common/files';
import { isOff } from '#postgres/conf/conf-file';
import { lastSetting, readConfTreeFrom, type ConfTree } from '#postgres/conf/conf-tree';

const MAIN_FILES = ['postgresql.conf', 'pg_hba.conf', 'pg_ident.conf'];

/**
 * The settings files that the server reads and has not sent, since they lie outside its data directory.
 * `sent` has the content of those that it has. A file that only an unsent one names cannot be known.
 */
export async function unseenFiles(
  sent: ReadonlyMap<string, Buffer>,
  isSent: (path: string) => boolean,
): Promise<string[]> {
  const inside = (path: string): string => relative(REMOTE_PGDATA, path);
  const tree = await readConfTreeFrom(
    {
      read: (path) => Promise.resolve(sent.get(inside(path))),
      list: (folder) =>
        Promise.resolve(
          [...sent.keys()]
            .filter((one) => dirname(one) === inside(folder))
            .map((one) => basename(one)),
        ),
    },
    ['postgresql.conf', 'postgresql.auto.conf'].map((name) => join(REMOTE_PGDATA, name)),
  ).catch((error: unknown): ConfTree => {
    if (!hasCode(error, 'INVALID_SETTINGS')) throw error;
    return { files: [], settings: [], malformed: [] };
  });

  const usesTls = !isOff(lastSetting(tree, 'ssl')?.value ?? 'off');
  const named = tree.settings
    .filter(({ name }) => name.startsWith('include') || (usesTls && /^ssl_.*_file$/.test(name)))
    .filter(({ file, value }) => !isWithin(REMOTE_PGDATA, resolve(dirname(file), value)))
    .map(({ value }) => value);
  return [...new Set([...MAIN_FILES.filter((name) => !isSent(name)), ...named])];
}
