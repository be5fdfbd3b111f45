import { tmpdir } from 'node:os';
import { resolve } from 'node:path';

import { summarize } from '#catalog/backup-summary';
import { PgmusterError } from '#common/errors';
import { required } from '#settings/engine-settings';
import { importCatalog } from '#pg-rman/import-catalog';
import { isFinished, planImport, type ImportStep } from '#pg-rman/import-plan';
import { readOldCatalog } from '#pg-rman/old-catalog';
import { assertApart, findControlFile, prepareRepository } from '#pg-rman/prepare-repository';
import { withEnvironment } from '#settings/lookup';

import { usageError } from '../arguments.js';
import { formatOf } from '../format-option.js';
import { Invocation } from '../invocation.js';
import type { CommandCall } from '../call.js';

export async function run(call: CommandCall): Promise<void> {
  const { terminal } = call;
  if (call.operands[0] === undefined) {
    throw usageError('import needs the path of a pg_rman catalog');
  }
  const { BACKUP_PATH, PGMUSTER_PASSPHRASE_FILE } = process.env;
  const named = withEnvironment(call.options, { BACKUP_PATH, PGMUSTER_PASSPHRASE_FILE });
  const backupPath = required(named, 'backupPath');
  const format = formatOf(call.options);

  const catalog = await readOldCatalog(resolve(call.operands[0]), terminal.log);
  await assertApart(catalog.path, backupPath);
  const control = await findControlFile(catalog);
  const steps = await planImport(catalog, control.walSegmentSize);

  const unreadable = catalog.backups.filter((backup) => 'problem' in backup);
  for (const backup of catalog.backups) {
    if ('problem' in backup) terminal.log('warning', `${backup.name}: ${backup.problem}`);
    else if (!isFinished(backup)) {
      terminal.log('notice', `passing over ${backup.name}, which is ${backup.status}`);
    }
  }

  if (call.options.check) {
    const plan = steps.map(({ backup: { name, mode }, problem = null }) => ({
      name,
      mode,
      problem,
    }));
    terminal.result(plan, () => steps.map(describeStep).join('\n'));
    return;
  }

  await prepareRepository(catalog, control, {
    ...named,
    backupPath,
    encrypt: call.options.encrypt,
    format,
  });
  const invocation = await Invocation.resolve(call.options, terminal, { waits: true });
  const { compressData: compress = true, pgdata } = invocation.options;
  await using op = await invocation.open();
  // The scratch copy is not encrypted.
  const { directory = tmpdir() } = op.repository.cipher ? {} : op.repository;
  const { scratch = directory } = invocation.options;

  const outcomes = await importCatalog(op, catalog, steps, { compress, pgdata, scratch });
  for (const { name, problems } of outcomes) {
    for (const problem of problems) terminal.log('warning', `${name}: ${problem}`);
  }
  terminal.result(
    outcomes.map(({ backup, ...rest }) => ({ ...rest, backup: backup ? summarize(backup) : null })),
  );

  const failed = [...unreadable, ...outcomes.filter(({ outcome }) => outcome === 'failed')];
  if (failed.length > 0) throw incomplete(failed.map(({ name }) => name));
  terminal.log('info', 'every OK and DONE backup of the catalog is in the repository');
}

function describeStep({ backup, problem }: ImportStep): string {
  return problem === undefined
    ? `would import ${backup.name} (${backup.mode})`
    : `would import only the WAL of ${backup.name}: ${problem}`;
}

function incomplete(names: readonly string[]): PgmusterError {
  return new PgmusterError(
    'IMPORT_INCOMPLETE',
    `${names.length} backup(s) of the catalog could not be imported whole`,
    {
      facts: { backups: names.join(' ') },
      hint: 'The others are imported. Keep the old catalog and take a full backup; if its files can be repaired, import again.',
    },
  );
}
