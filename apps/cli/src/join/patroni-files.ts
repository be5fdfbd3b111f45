import { glob, readFile, readdir, stat } from 'node:fs/promises';
import { basename, join, resolve } from 'node:path';

import * as v from 'valibot';
import { parse } from 'yaml';

import { ifExists } from '#common/files';
import { environmentOf, type HostProcess } from '#common/process-list';
import { sectionOf } from '#patroni/settings';

const Text = v.optional(v.string());
const Login = v.optional(v.object({ username: Text, password: Text }));

const PatroniFileSchema = v.object({
  scope: v.string(),
  name: Text,
  restapi: v.object({
    listen: v.string(),
    connect_address: Text,
    certfile: Text,
    cafile: Text,
    authentication: Login,
  }),
  ctl: v.optional(v.object({ cacert: Text, certfile: Text, keyfile: Text })),
  postgresql: v.object({
    data_dir: v.string(),
    bin_dir: Text,
    config_dir: Text,
    authentication: v.optional(v.object({ superuser: Login })),
  }),
});

export type PatroniFile = v.InferOutput<typeof PatroniFileSchema>;

type Tree = Record<string, unknown>;
type Variables = Readonly<Record<string, string | undefined>>;

/** The folder may hold the parts of one configuration or, as on Debian, a whole one in each file. */
const USUAL_PLACES = ['/etc/patroni', '/etc/patroni.{yml,yaml}', '/etc/patroni/*.{yml,yaml}'];

/** The settings of the Patronis that are installed, and then of those that run, which are surer. */
export async function findPatroniFiles(
  processes: readonly HostProcess[],
  places = USUAL_PLACES,
): Promise<PatroniFile[]> {
  const starts: Start[] = [];
  for (const place of places) {
    for await (const path of glob(place)) starts.push({ path, cwd: '/', env: {} });
  }
  for (const { pid, argv, cwd } of processes) {
    const path = argumentOfPatroni(argv);
    if (path !== undefined) starts.push({ path, cwd, env: await environmentOf(pid) });
  }
  const files = await Promise.all(starts.map((start) => settingsOf(start).catch(() => undefined)));
  return files.filter((file) => file !== undefined);
}

interface Start {
  /** A file or a folder, or empty. */
  readonly path: string;
  readonly cwd: string;
  readonly env: Variables;
}

/** It is empty for a Patroni that was given none, and undefined for any other program. */
function argumentOfPatroni(argv: readonly string[]): string | undefined {
  const isPython = basename(argv[0]!).includes('python');
  const at = isPython ? argv.findIndex((word, i) => i > 0 && !word.startsWith('-')) : 0;
  return /^patroni(\.py)?$/.test(basename(argv[at] ?? '')) ? (argv[at + 1] ?? '') : undefined;
}

/** Variables go before the files. Without a file, PATRONI_CONFIGURATION goes before them. */
async function settingsOf({ path, cwd, env }: Start): Promise<PatroniFile> {
  const files = path === '' ? undefined : await ifExists(read(resolve(cwd, path)));
  const whole = files === undefined && env['PATRONI_CONFIGURATION'];
  const parts = whole ? [parseYaml(whole)] : [...(files ?? []), fromVariables(env)];
  const file = v.parse(PatroniFileSchema, parts.reduce(merged, {}));

  const { restapi, ctl, postgresql } = file;
  const absolute = (name: string | undefined): string | undefined => name && resolve(cwd, name);
  return {
    ...file,
    restapi: { ...restapi, cafile: absolute(restapi.cafile) },
    ctl: {
      cacert: absolute(ctl?.cacert),
      certfile: absolute(ctl?.certfile),
      keyfile: absolute(ctl?.keyfile),
    },
    postgresql: {
      ...postgresql,
      data_dir: resolve(cwd, postgresql.data_dir),
      bin_dir: absolute(postgresql.bin_dir),
      config_dir: absolute(postgresql.config_dir),
    },
  };
}

/** Patroni also takes a directory, whose files it reads in order. */
async function read(path: string): Promise<unknown[]> {
  const names = (await stat(path)).isDirectory()
    ? (await readdir(path)).filter((name) => /\.ya?ml$/.test(name)).sort()
    : [''];
  const parts: unknown[] = [];
  for (const file of names.map((name) => join(path, name))) {
    if ((await ifExists(stat(file)))?.isFile()) parts.push(parseYaml(await readFile(file, 'utf8')));
  }
  return parts;
}

/** Every value but null is text, since a name or a password may look like a number. */
function parseYaml(text: string): unknown {
  return parse(text, { schema: 'failsafe', customTags: ['null'], merge: true, logLevel: 'error' });
}

/** Sections are merged key by key at every depth, and null removes a key. */
function merged(earlier: Tree, later: unknown): Tree {
  const tree = new Map(Object.entries(earlier));
  for (const [key, value] of Object.entries(sectionOf(later))) {
    if (value === null) tree.delete(key);
    else if (typeof value === 'object') tree.set(key, merged(sectionOf(tree.get(key)), value));
    else tree.set(key, value);
  }
  return Object.fromEntries(tree);
}

function fromVariables(env: Variables): Tree {
  const named = (prefix: string, ...keys: string[]): Tree =>
    Object.fromEntries(
      keys.flatMap((key) => {
        const value = env[`PATRONI_${prefix}${key.toUpperCase()}`];
        return value ? [[key, value]] : [];
      }),
    );
  return {
    ...named('', 'scope', 'name'),
    restapi: {
      ...named('RESTAPI_', 'listen', 'connect_address', 'certfile', 'cafile'),
      authentication: named('RESTAPI_', 'username', 'password'),
    },
    ctl: named('CTL_', 'cacert', 'certfile', 'keyfile'),
    postgresql: {
      ...named('POSTGRESQL_', 'data_dir', 'bin_dir', 'config_dir'),
      authentication: { superuser: named('SUPERUSER_', 'username', 'password') },
    },
  };
}

/** A certificate is for the address that the other members use. */
export function apiUrlOf({ restapi: { listen, connect_address, certfile } }: PatroniFile): string {
  const local = listen.replace(/^(0\.0\.0\.0|\*|\[?::\]?)?:(?=\d+$)/, '127.0.0.1:');
  return certfile ? `https://${connect_address ?? local}` : `http://${local}`;
}
