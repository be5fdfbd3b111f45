import { EXECUTABLE, productVersion } from '#common/installation';

import type { Measurement, Rig } from './rig.js';

/** A backup tool with an empty repository, to which the cluster archives. */
export interface Contender {
  full(): Promise<Measurement>;
  incremental(): Promise<Measurement>;
  /** Reads the FULL, the INCR and their WAL back. */
  validate(): Promise<Measurement>;
  restore(pgdata: string, ...options: Array<'--delta'>): Promise<Measurement>;
  /** The `archive_command` that works ahead of the server. */
  readonly pushCommand: string;
  /** The `restore_command` that works ahead of the server whose data is in `pgdata`. */
  getCommand(pgdata: string): string;
}

export interface Tool {
  readonly name: string;
  setUp(repository: string): Promise<Contender>;
}

export function pgmuster(rig: Rig): Tool {
  const { cluster } = rig;

  return {
    name: `pgmuster ${productVersion()}`,
    async setUp(repository) {
      const common = ['-B', repository, '-A', cluster.arclogPath, '--jobs=2'];
      const source = [...common, '-D', cluster.pgdata, ...cluster.connectionArgs];
      await rig.archiveWith(`cp %p ${cluster.arclogPath}/%f`);
      await rig.run(EXECUTABLE, ['init', ...source]);

      const backUp = async (mode: string): Promise<Measurement> => {
        const measurement = await rig.measure(EXECUTABLE, ['backup', '-b', mode, ...source]);
        await rig.run(EXECUTABLE, ['validate', ...common]);
        return measurement;
      };
      return {
        full: () => backUp('full'),
        incremental: () => backUp('incremental'),
        validate: () => rig.measure(EXECUTABLE, ['validate', '--recheck', ...common]),
        restore: (pgdata, ...options) =>
          rig.measure(EXECUTABLE, ['restore', ...common, '-D', pgdata, ...options]),
        pushCommand: `${EXECUTABLE} archive-push -B ${repository} --jobs=2 %p`,
        getCommand: () => `${EXECUTABLE} archive-get -B ${repository} --jobs=2 %f %p`,
      };
    },
  };
}

export async function pgBackRest(rig: Rig): Promise<Tool> {
  const { cluster } = rig;
  const home = rig.sandbox.path('cluster');

  return {
    name: (await rig.run('pgbackrest', ['version'])).trim(),
    async setUp(repository) {
      const base = [
        '--no-config',
        '--stanza=bench',
        `--repo1-path=${repository}`,
        '--log-level-file=off',
      ];
      const locked = [...base, `--lock-path=${home}/lock`];
      const source = [
        `--pg1-path=${cluster.pgdata}`,
        `--pg1-port=${cluster.port}`,
        `--pg1-socket-path=${home}`,
        '--pg1-user=postgres',
      ];
      const compress = ['--compress-type=zst', '--compress-level=1'];
      const tuned = [
        ...compress,
        '--process-max=2',
        '--start-fast',
        '--repo1-bundle',
        '--repo1-block',
        '--beta',
      ];

      const spool = await rig.sandbox.directory('work', 'spool');
      const ahead = [
        'pgbackrest',
        ...locked,
        '--archive-async',
        `--spool-path=${spool}`,
        '--process-max=2',
      ];

      await rig.run('pgbackrest', [...locked, ...source, 'stanza-create']);
      await rig.archiveWith(
        ['pgbackrest', ...locked, source[0], ...compress, 'archive-push', '%p'].join(' '),
      );

      const backUp = (type: string): Promise<Measurement> =>
        rig.measure('pgbackrest', [...locked, ...source, ...tuned, `--type=${type}`, 'backup']);
      return {
        full: () => backUp('full'),
        incremental: () => backUp('incr'),
        validate: () => rig.measure('pgbackrest', [...base, '--process-max=2', 'verify']),
        restore: (pgdata, ...options) =>
          rig.measure('pgbackrest', [
            ...locked,
            '--process-max=2',
            `--pg1-path=${pgdata}`,
            ...options,
            'restore',
          ]),
        pushCommand: [...ahead, source[0], ...compress, 'archive-push', '%p'].join(' '),
        getCommand: (pgdata) =>
          [...ahead, `--pg1-path=${pgdata}`, 'archive-get', '%f', '%p'].join(' '),
      };
    },
  };
}
