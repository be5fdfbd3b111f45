import { existsSync, lstatSync } from 'node:fs';
import { join, relative, resolve } from 'node:path';

import { hasCode } from '#common/errors';
import { isWithin } from '#common/files';
import { isOff } from '#postgres/conf/conf-file';
import { lastSetting, type ConfTree } from '#postgres/conf/conf-tree';
import { runProgram } from '#postgres/server/pg-ctl';
import { findPrograms, libraryFolder, type Programs } from '#postgres/server/programs';
import type { ChainImage } from '#repository/packs/chain-image';

import type { Operation } from '../../operation.js';
import type { RestorePlan } from './plan.js';
import { StoredFiles } from './stored-settings.js';

/** pg_database, unless it has been rewritten. */
const DATABASES = 'global/1262';
const LOCALE_NAME =
  /(?<![a-z])[a-z]{2,3}_[A-Z]{2}\.(?:UTF-?8|utf-?8|(?:ISO|iso)-?8859-?\d+|(?:EUC|euc)-?[A-Za-z]{2})/g;

/** Says what the restored server will need and this host seems to lack. */
export async function findHostLacks(
  op: Operation,
  plan: RestorePlan,
  image: ChainImage,
): Promise<string[]> {
  const { majorVersion } = op.repository.cluster;
  const { pgBin } = plan.request;
  await using stored = new StoredFiles(op, plan, image);

  const [programs, tree] = await Promise.all([
    pgBin === undefined
      ? findPrograms(majorVersion, plan.destination.pgdata)
      : { pgBin, majorVersion },
    stored.settings().catch((error: unknown): ConfTree => {
      if (!hasCode(error, 'INVALID_SETTINGS')) throw error;
      return { files: [], settings: [], malformed: [] };
    }),
  ]);
  return [
    ...(programs && programs.majorVersion !== majorVersion
      ? [
          `the backups are of PostgreSQL ${majorVersion}, and the only server found here, in "${programs.pgBin}", is of ${programs.majorVersion}: it will not start them`,
        ]
      : await missingLibraries(tree, programs)),
    ...(await missingLocales(tree, await stored.read(DATABASES))),
    ...missingCertificates(tree, plan, image),
  ];
}

async function missingLibraries(tree: ConfTree, programs: Programs | undefined): Promise<string[]> {
  const wanted = [
    'shared_preload_libraries',
    'session_preload_libraries',
    'archive_library',
  ].flatMap((setting) =>
    (lastSetting(tree, setting)?.value.split(',') ?? [])
      .map((name) => ({ setting, name: name.trim().replace(/^"(.*)"$/, '$1') }))
      .filter(({ name }) => name !== ''),
  );
  const libdir = wanted.length > 0 && programs ? await libraryFolder(programs) : undefined;
  if (libdir === undefined) return [];

  const path = (lastSetting(tree, 'dynamic_library_path')?.value ?? '$libdir').split(':');
  const isFound = (name: string): boolean =>
    (name.includes('/') ? [name] : path.map((folder) => join(folder, name)))
      .map((file) => file.replace(/^\$libdir/, () => libdir))
      .some((file) => !file.startsWith('/') || existsSync(file) || existsSync(`${file}.so`));
  return wanted
    .filter(({ name }) => !isFound(name))
    .map(
      ({ setting, name }) =>
        `${setting} names "${name}", which is not in "${libdir}": install it before starting the server`,
    );
}

async function missingLocales(tree: ConfTree, databases: Buffer | undefined): Promise<string[]> {
  const wanted = [
    ...['lc_messages', 'lc_monetary', 'lc_numeric', 'lc_time'].flatMap(
      (name) => lastSetting(tree, name)?.value ?? [],
    ),
    ...(databases?.toString('latin1').match(LOCALE_NAME) ?? []),
  ].filter((name) => !/^(|C|POSIX)$/.test(name));
  if (wanted.length === 0) return [];

  const listed = await runProgram('locale', ['-a'], { owner: undefined }).catch(() => undefined);
  if (listed === undefined) return [];
  const normal = (name: string): string => name.toLowerCase().replaceAll('-', '');
  const present = listed.split('\n').map(normal);
  return [...new Set(wanted)]
    .filter((name) => !present.includes(normal(name)))
    .map(
      (name) =>
        `the cluster uses the locale "${name}", which "locale -a" does not list: install it before starting the server`,
    );
}

function missingCertificates(
  tree: ConfTree,
  { destination }: RestorePlan,
  image: ChainImage,
): string[] {
  if (isOff(lastSetting(tree, 'ssl')?.value ?? 'off')) return [];
  const { pgdata, preserved } = destination;
  const defaults = {
    ssl_cert_file: 'server.crt',
    ssl_key_file: 'server.key',
    ssl_ca_file: '',
    ssl_crl_file: '',
    ssl_dh_params_file: '',
  };

  const willExist = (path: string): boolean => {
    if (!isWithin(pgdata, path)) return existsSync(path);
    if (image.files.has(relative(pgdata, path))) return true;
    const top = join(pgdata, relative(pgdata, path).split('/')[0]!);
    const stays =
      preserved.some((one) => isWithin(one, path)) ||
      lstatSync(top, { throwIfNoEntry: false })?.isSymbolicLink();
    return Boolean(stays) && existsSync(path);
  };
  return Object.entries(defaults).flatMap(([setting, fallback]) => {
    const value = lastSetting(tree, setting)?.value ?? fallback;
    if (value === '' || willExist(resolve(pgdata, value))) return [];
    return `${setting} names "${resolve(pgdata, value)}", which is neither here nor in the backup: put it there before starting the server`;
  });
}
