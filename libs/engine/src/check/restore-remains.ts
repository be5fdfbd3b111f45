import { stat } from 'node:fs/promises';
import { dirname, join } from 'node:path';

import { ifExists, resolveLinks } from '#common/files';
import { formatSize, sum } from '#common/units';
import { lastSetting } from '#postgres/conf/conf-tree';
import { readConfiguration } from '#postgres/conf/configuration';

import type { BackupSettings } from '../backup/backup-settings.js';
import type { Operation } from '../operation.js';
import { asideFilesIn } from '../restore/observe/aside-folders.js';
import { describeKept, findKeptClusters } from '../restore/observe/find-kept.js';
import { STAGE_FOLDER, readStageState } from '../restore/observe/stage-state.js';

interface Remain {
  readonly name: string;
  readonly status: 'warning';
  readonly message: string;
  readonly fix: string;
}

/** What an earlier restore has left. Where it cannot look, the other checks say why. */
export async function findRestoreRemains(
  op: Operation,
  settings: BackupSettings,
): Promise<Remain[]> {
  const catalog = await op.repository.records.load().catch(() => undefined);
  const kept = catalog ? await findKeptClusters(op.source, catalog, settings.pgdata) : [];
  const stage = await leftoverStage(settings).catch(() => undefined);
  const aside = await walSetAside(settings).catch(() => undefined);
  const target = await leftoverTarget(settings).catch(() => undefined);
  return [
    ...kept.map((state) => ({
      name: 'kept cluster',
      status: 'warning' as const,
      ...describeKept(state),
    })),
    ...[stage, aside, target].filter((remain) => remain !== undefined),
  ];
}

async function leftoverStage(settings: BackupSettings): Promise<Remain | undefined> {
  const pgdata = await resolveLinks(settings.pgdata);
  return (
    (await readStageState(pgdata)) && {
      name: 'unfinished restore',
      status: 'warning',
      message: `a restore is at work in "${join(pgdata, STAGE_FOLDER)}", or has left files there`,
      fix: 'If none runs, remove that folder and those of its name beside the tablespaces. They hold nothing that the repository lacks.',
    }
  );
}

async function walSetAside({ pgdata }: BackupSettings): Promise<Remain | undefined> {
  const files = await asideFilesIn(join(pgdata, 'pg_wal'));
  if (files.length === 0) return undefined;

  const folders = [...new Set(files.map(({ path }) => `"${dirname(path)}"`))];
  return {
    name: 'WAL set aside',
    status: 'warning',
    message: `restores have set ${formatSize(sum(files, ({ stats }) => stats.size))} of WAL aside, in ${folders.join(', ')}`,
    fix: 'It may hold commits that are nowhere else, so nothing but you removes it. Do that when you are sure.',
  };
}

async function leftoverTarget({ pgdata, pgconfPath }: BackupSettings): Promise<Remain | undefined> {
  for (const signal of ['recovery.signal', 'standby.signal']) {
    if (await ifExists(stat(join(pgdata, signal)))) return undefined;
  }

  const tree = await readConfiguration(pgdata, pgconfPath);
  const left = ['', '_time', '_xid', '_lsn', '_name', '_timeline']
    .map((suffix) => lastSetting(tree, `recovery_target${suffix}`))
    .find((setting) => setting && !['', 'latest'].includes(setting.value));
  return (
    left && {
      name: 'recovery target',
      status: 'warning',
      message: `${left.name} is still set, in line ${left.line} of "${left.file}"`,
      fix: 'Remove the recovery_target settings: a standby that is made from this cluster inherits them, and stops following.',
    }
  );
}
