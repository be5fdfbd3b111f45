import { glob, readFile, readdir, stat } from 'node:fs/promises';
import { basename, join, resolve } from 'node:path';

import * as v from 'valibot';
import { parse } from 'yaml';

import type { HostProcess } from '#common/process-list';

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

const USUAL_PLACES = ['/etc/patroni.{yml,yaml}', '/etc/patroni/*.{yml,yaml}'];

/** The settings of the Patronis that run here, and of those that are installed. */
export async function findPatroniFiles(processes: readonly HostProcess[]): Promise<PatroniFile[]> {
  const named = processes.flatMap(({ argv, cwd }) => {
    const at = argv.slice(0, 2).findIndex((word) => basename(word) === 'patroni');
    return at >= 0 && argv[at + 1] ? [resolve(cwd, argv[at + 1]!)] : [];
  });
  const paths = new Set([...named, ...(await Array.fromAsync(glob(USUAL_PLACES)))]);
  const files = await Promise.all([...paths].map((path) => read(path).catch(() => undefined)));
  return files.filter((file) => v.is(PatroniFileSchema, file));
}

/** Patroni also takes a directory, whose files it reads in order. */
async function read(path: string): Promise<unknown> {
  const names = (await stat(path)).isDirectory()
    ? (await readdir(path)).filter((name) => /\.ya?ml$/.test(name)).sort()
    : [''];
  const texts = await Promise.all(names.map((name) => readFile(join(path, name), 'utf8')));
  const parts = texts.map(
    (text) => parse(text, { schema: 'failsafe', logLevel: 'error' }) as object,
  );
  return Object.assign({}, ...parts);
}

/** A certificate is for the address that the other members use. */
export function apiUrlOf({ restapi: { listen, connect_address, certfile } }: PatroniFile): string {
  const local = listen.replace(/^(0\.0\.0\.0|\*|\[?::\]?)?:(?=\d+$)/, '127.0.0.1:');
  return certfile ? `https://${connect_address ?? local}` : `http://${local}`;
}
