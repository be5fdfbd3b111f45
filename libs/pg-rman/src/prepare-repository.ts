import { chmod, readFile, stat } from 'node:fs/promises';
import { isAbsolute, join } from 'node:path';

import type { Format } from '#catalog/formats';
import { PgmusterError, unlessCorrupt } from '#common/errors';
import { ifExists, isWithin, resolveLinks } from '#common/files';
import { readSettingsText } from '#common/settings-text';
import { MIB } from '#common/units';
import { createRepository } from '#engine/init/init';
import { CONTROL_FILE, parseControlFile, type ControlFile } from '#postgres/cluster/control-file';
import { readDescription } from '#repository/description';
import { passphraseForNew } from '#repository/crypto/passphrase';
import { INI_NAME } from '#repository/layout';
import { Repository } from '#repository/repository';
import { locationAt, openStore } from '#storage/open-store';

import { BLACK_LIST, SNAPSHOT_SCRIPT, refuseOldCatalog } from '#settings/catalog-files';
import { readFileList, readWholeFile } from './file-list.js';
import { isFinished } from './import-plan.js';
import type { OldBackup, OldCatalog } from './old-catalog.js';

/** The catalog is only read, so the repository can be neither in it nor around it. */
export async function assertApart(catalog: string, backupPath: string): Promise<void> {
  if (!isAbsolute(backupPath)) return;
  await refuseOldCatalog(backupPath);
  const from = await resolveLinks(catalog);
  const to = await resolveLinks(backupPath);
  if (!isWithin(from, to) && !isWithin(to, from)) return;

  throw new PgmusterError('INVALID_ARGUMENT', 'the old catalog and the repository overlap', {
    facts: { catalog, backupPath },
    hint: 'Give -B a new directory beside the old catalog.',
  });
}

/** The cluster's control file, from the newest backup in which it is whole. No server is needed. */
export async function findControlFile({ path, backups }: OldCatalog): Promise<ControlFile> {
  const readFrom = async (backup: OldBackup): Promise<ControlFile | undefined> => {
    const file = (await readFileList(backup, 'database')).find(
      (entry) => entry.path === CONTROL_FILE && entry.stored,
    );
    return (
      file && parseControlFile(await readWholeFile(backup, 'database', file, MIB), CONTROL_FILE)
    );
  };

  for (const backup of backups.toReversed()) {
    const usable = !('problem' in backup) && isFinished(backup) && backup.mode !== 'archive';
    const control = usable ? await unlessCorrupt(readFrom(backup)) : undefined;
    if (control) return control;
  }
  throw new PgmusterError(
    'NO_USABLE_BACKUP',
    `"${path}" has no finished backup with a readable control file`,
    {
      facts: { path },
      hint: 'There is nothing to import. Make a repository with "pgmuster init".',
    },
  );
}

/** Makes the repository unless it exists, and gives it the catalog's settings files that it lacks. */
export async function prepareRepository(
  catalog: OldCatalog,
  control: ControlFile,
  {
    backupPath,
    passphraseFile,
    encrypt,
    format,
  }: { backupPath: string; passphraseFile?: string; encrypt?: boolean; format?: Format },
): Promise<void> {
  const store = openStore(locationAt(backupPath));
  const isLocal = store.capabilities.directory !== undefined;
  const exists = (!isLocal || (await ifExists(stat(backupPath)))) && (await readDescription(store));
  const repository = exists
    ? await Repository.open(store, passphraseFile)
    : await createRepository(
        backupPath,
        control,
        await stat(catalog.path),
        await passphraseForNew({ encrypt, passphraseFile }),
        undefined,
        format,
      );
  repository.assertCluster(catalog.systemIdentifier, `the catalog "${catalog.path}"`);

  // A BACKUP_PATH in it would lead every command back to the old catalog.
  const ini = (await readSettingsText(join(catalog.path, INI_NAME)))?.replace(
    /^[ \t]*backup[_-]path[ \t]*=/gim,
    '# $&',
  );
  if (ini !== undefined) await store.create(INI_NAME, Buffer.from(ini));

  for (const name of [BLACK_LIST, SNAPSHOT_SCRIPT]) {
    const content = await ifExists(readFile(join(catalog.path, name)));
    const created = content && (await store.create(name, content));
    if (created && isLocal && name === SNAPSHOT_SCRIPT) await chmod(join(backupPath, name), 0o700);
  }
}
