import { rm } from 'node:fs/promises';
import { join } from 'node:path';

import type { Figures, Trial } from './report.js';
import { sizeOf, type Rig } from './rig.js';

/** PostgreSQL's own full backup, and what merely copying or compressing the files takes. Each ends with a sync. */
export function floors(rig: Rig): Trial {
  const { cluster, sandbox } = rig;
  const base = join(cluster.pgdata, 'base');
  const copying =
    (script: string, ...args: string[]) =>
    async (): Promise<Figures> => {
      const into = await sandbox.directory('work');
      const { seconds } = await rig.measure('bash', [
        '-eo',
        'pipefail',
        '-c',
        `${script}; sync`,
        'bash',
        into,
        ...args,
      ]);
      const { bytes } = await sizeOf(into);
      await rm(into, { recursive: true });
      return { 'full copy, s': seconds, 'stored, MB': bytes / 1e6 };
    };

  return {
    pg_basebackup: copying(
      'to=$1; shift; "$@" -D "$to/backup"',
      join(cluster.pgBin, 'pg_basebackup'),
      ...cluster.connectionArgs,
      '-Ft',
      '--checkpoint=fast',
      '--wal-method=fetch',
      '--compress=server-zstd:level=1,workers=2',
    ),
    'cp -r base': copying('cp -r "$2" "$1"', base),
    'tar and zstd of base': copying(
      'tar -cf - -C "$2" . | zstd -q -1 -T2 -o "$1/base.tar.zst"',
      base,
    ),
  };
}
