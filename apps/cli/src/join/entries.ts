import { hostname } from 'node:os';

import { lastSetting } from '#postgres/conf/conf-tree';
import { readConfiguration } from '#postgres/conf/configuration';
import { shellWords } from '#postgres/conf/shell-words';
import { runningPostmaster } from '#postgres/server/postmaster';
import type { Options } from '#settings/table';
import * as value from '#settings/values';
import { addressUnder } from '#storage/location';

import { usageError } from '../arguments.js';
import type { AgentDraft, Entry } from './agent-draft.js';
import { isStreamed } from './archiving.js';
import type { FoundCluster } from './discovery.js';
import { apiUrlOf } from './patroni-files.js';
import { ask } from './questions.js';
import { isRemote } from './remote-entry.js';

/** The options that are keys of an entry, and that can only be meant for one cluster. */
const OF_ONE = [
  'backupPath',
  'arclogPath',
  'pgconfPath',
  'port',
  'patroniUrl',
  'patroniMember',
  'slot',
] as const;
const OF_ALL = [
  'passphraseFile',
  'pgBin',
  'host',
  'username',
  'dbname',
  'patroniCaFile',
  'patroniCertFile',
  'patroniKeyFile',
] as const;

export function shortHostname(): string {
  return hostname().split('.')[0]!;
}

/** By name. An option goes before the agent file, and that before what was found. */
export async function entriesOf(
  found: readonly FoundCluster[],
  draft: AgentDraft,
  options: Options,
  invitedTo: string | null,
): Promise<Map<string, Entry>> {
  if (
    found.length > 1 &&
    [...OF_ONE, 'clusterName' as const].some((name) => options[name] !== undefined)
  ) {
    throw usageError(
      `this host has ${found.length} clusters, and an option that was given is for one: ${found.map(({ pgdata }) => pgdata).join(', ')}`,
      'Choose one with -D, and run the command again for each. Or give --backup-root for all.',
    );
  }

  if (
    options.sqlUsername !== undefined ||
    Array.isArray(options.port) ||
    /^[^/].*,/.test(options.host ?? '')
  ) {
    throw usageError(
      `${options.sqlUsername === undefined ? 'a list of hosts' : '--sql-username'} needs --remote`,
      'An agent beside a data directory has one connection, to its own server.',
    );
  }

  const typed = defined([...OF_ONE, ...OF_ALL].map((name) => [name, options[name]?.toString()]));
  const entries = new Map<string, Entry>();
  for (const cluster of found) {
    const known = await draft.nameOf(cluster.pgdata);
    if (known !== undefined && (options.clusterName ?? known) !== known) {
      throw usageError(`"${draft.path}" has this cluster as "${known}"`, 'Rename it there first.');
    }
    const suggested = found.length === 1 ? (options.clusterName ?? invitedTo) : undefined;
    const name = known ?? suggested ?? (await askName(cluster, found.length > 1));
    const other = known === undefined ? draft.clusters[name] : undefined;
    if (entries.has(name) || other?.['pgdata'] || isRemote(other)) {
      throw usageError(
        `another cluster of this host is called "${name}"`,
        'Give -D and --cluster-name.',
      );
    }

    const stated = Object.entries(draft.clusters[name] ?? {}).filter(
      ([, text]) => typeof text === 'string',
    );
    const entry = { ...(await guessed(cluster)), ...defined(stated), ...typed };
    const backupPath = entry['backupPath'] ?? (await askRepository(name, options));
    const stream = options.beside === 'stream' && !isStreamed(entry) ? 'true' : entry['stream'];
    entries.set(name, { backupPath, ...entry, stream });
  }
  return entries;
}

function defined(pairs: ReadonlyArray<readonly [string, string | undefined]>): Entry {
  return Object.fromEntries(pairs.filter(([, text]) => text !== undefined));
}

async function askName(
  { pgdata, patroni, localName }: FoundCluster,
  isOneOfMany: boolean,
): Promise<string> {
  if (patroni && value.name.parse(patroni.scope)) return patroni.scope;
  const suffix = isOneOfMany && (localName ?? (await runningPostmaster(pgdata))?.port);
  return ask(`the name for the cluster in "${pgdata}"`, value.name, {
    fallback: [shortHostname(), suffix].filter(Boolean).join('-'),
    hint: 'Give -D and --cluster-name.',
  });
}

function askRepository(name: string, { backupRoot }: Options): Promise<string> | string {
  if (backupRoot !== undefined) return addressUnder(backupRoot, name);
  return ask(`the repository for "${name}"`, value.repository, {
    hint: 'Give a directory, s3://BUCKET/PREFIX or azure://CONTAINER/PREFIX with -B, or --backup-root for all clusters.',
  });
}

async function guessed({ pgdata, pgBin, pgconfPath, patroni }: FoundCluster): Promise<Entry> {
  const { env } = process;
  const server = await runningPostmaster(pgdata);
  const conf = await readConfiguration(pgdata, pgconfPath);
  const superuser = patroni?.postgresql.authentication?.superuser;

  // A server that pushes its WAL names its repository.
  const words = shellWords(lastSetting(conf, 'archive_command')?.value ?? '').map((word) =>
    word.replaceAll('%%', '%'),
  );
  const pushed = (short: string, long: string): string | undefined => {
    if (!words.includes('archive-push')) return undefined;
    const at = words.findIndex((word) => word === short || word === long);
    return at >= 0
      ? words[at + 1]
      : words.find((word) => word.startsWith(`${long}=`))?.slice(long.length + 1);
  };

  return defined(
    Object.entries({
      backupPath: pushed('-B', '--backup-path'),
      passphraseFile:
        pushed('--passphrase-file', '--passphrase-file') ??
        (env.PGMUSTER_PASSPHRASE_FILE || undefined),
      pgdata,
      pgconfPath,
      pgBin,
      host: server?.hosts[0],
      port: server?.port?.toString() ?? lastSetting(conf, 'port')?.value,
      username: superuser?.username ?? (env.PGUSER || 'postgres'),
      password: superuser?.password ?? (env.PGPASSWORD || undefined),
      dbname: 'postgres',
      patroniUrl: patroni && apiUrlOf(patroni),
      patroniMember: patroni?.name,
      patroniUsername: patroni?.restapi.authentication?.username ?? env.PATRONI_RESTAPI_USERNAME,
      patroniPassword: patroni?.restapi.authentication?.password ?? env.PATRONI_RESTAPI_PASSWORD,
      patroniCaFile: patroni?.ctl?.cacert ?? patroni?.restapi.cafile,
      patroniCertFile: patroni?.ctl?.certfile,
      patroniKeyFile: patroni?.ctl?.keyfile,
    }),
  );
}
