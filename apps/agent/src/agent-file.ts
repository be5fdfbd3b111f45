import { createPrivateKey, type KeyObject } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';

import { PgmusterError, messageOf } from '#common/errors';
import { readSettingsText } from '#common/settings-text';
import type { SqlCheck } from '#engine/drill/checks';
import type { PatroniAccess } from '#patroni/client';
import { ALL_OPTIONS, type NamedOption } from '#settings/lookup';
import type { Options, Settings } from '#settings/table';
import * as value from '#settings/values';
import { YamlValue } from '#settings/yaml-reader';
import type { ConnectionSettings } from '#postgres/client/connection-settings';
import { patroniAccessOf } from '#settings/engine-settings';
import { NAME_PATTERN, NAME_RULE } from '#workflows/names';
import { parsePublicKey } from '#workflows/signing';

import { readCopies, type CopyEntry } from './copy-entry.js';
import { readMirrors, type MirrorEntry } from './mirror-entry.js';
import { readRemote, type RemoteEntry } from './remote/remote-entry.js';

export interface ClusterEntry {
  readonly name: string;
  /** Without `pgdata` or `remote`, the agent only makes copies of the cluster and drills it. */
  readonly settings: Settings & { readonly backupPath: string };
  /** Leads to a server on this host. For a remote cluster, that is one of its copies. */
  readonly connection: ConnectionSettings;
  readonly remote: RemoteEntry | undefined;
  readonly pgBin: string | undefined;
  readonly patroni: PatroniAccess | undefined;
  readonly commands: { readonly startCommand?: string; readonly stopCommand?: string };
  readonly stream: boolean | 'synchronous';
  readonly mirrors: readonly MirrorEntry[];
  readonly copies: readonly CopyEntry[];
  readonly checks: readonly SqlCheck[];
  readonly labels: Readonly<Record<string, string>>;
}

/** All that an agent knows of paths and credentials. The queue never carries them. */
export interface AgentFile {
  readonly name: string;
  readonly queue: string;
  readonly serverKey: KeyObject;
  /** The agent signs its reports with this. "pgmuster join" makes it. */
  readonly key: KeyObject | undefined;
  readonly restoreRoots: readonly string[];
  /** Where drills make their copies. */
  readonly scratchPath: string;
  readonly statePath: string | undefined;
  /** How many backups, validations, combines and drills run at once. */
  readonly concurrency: number;
  readonly clusters: ReadonlyMap<string, ClusterEntry>;
}

const name: value.ValueType<string> = {
  expected: NAME_RULE,
  parse: (text) => (NAME_PATTERN.test(text) ? text : undefined),
};
const serverKey: value.ValueType<KeyObject> = {
  expected: 'the key that "pgmuster fleet server-key" prints',
  parse: parsePublicKey,
};

const streamMode: value.ValueType<ClusterEntry['stream']> = {
  expected: 'true, false or synchronous',
  choices: ['true', 'false', 'synchronous'],
  parse: (text) =>
    text.toLowerCase() === 'synchronous' ? 'synchronous' : value.boolean.parse(text),
};

const FROM_TABLE = ALL_OPTIONS.filter(({ agent }) => agent);
const CLUSTER_SETTINGS = FROM_TABLE.filter(({ stored }) => stored);
const PATRONI_OPTIONS = FROM_TABLE.filter((option) => option.name.startsWith('patroni'));

/** Besides the table's, those that only an agent has. */
export const FILE_KEYS = [
  'name',
  'queue',
  'serverKey',
  'keyFile',
  'restoreRoots',
  'scratchPath',
  'statePath',
  'concurrency',
  'clusters',
] as const;

export const CLUSTER_KEYS: readonly string[] = [
  ...FROM_TABLE.map((option) => option.name),
  'startCommand',
  'stopCommand',
  'stream',
  'mirrors',
  'copies',
  'checks',
  'labels',
  'password',
  'sqlPassword',
  'sslmode',
  'patroniUsername',
  'patroniPassword',
];

export async function readAgentFile(path: string): Promise<AgentFile> {
  const text = await readSettingsText(path);
  if (text === undefined) {
    throw new PgmusterError('INVALID_SETTINGS', `the agent file "${path}" does not exist`, {
      facts: { path },
      hint: 'docs/agent.md shows how to write one.',
    });
  }

  const top = YamlValue.parse(text, path).fields(FILE_KEYS);
  const queueFromEnvironment = top.get('queue') ? undefined : process.env.PGMUSTER_QUEUE_URL;
  const restoreRoots =
    top
      .get('restoreRoots')
      ?.items()
      .map((root) => root.as(value.path)) ?? [];
  return {
    name: top.need('name').as(name),
    queue: queueFromEnvironment || top.need('queue').as(value.text),
    serverKey: top.need('serverKey').as(serverKey),
    key: await readKey(top.get('keyFile')),
    restoreRoots,
    scratchPath: top.get('scratchPath')?.as(value.path) ?? restoreRoots[0] ?? tmpdir(),
    statePath: top.get('statePath')?.as(value.path),
    concurrency: top.get('concurrency')?.as(value.integer(1, 64)) ?? 2,
    clusters: readClusters(top.need('clusters')),
  };
}

function readClusters(entries: YamlValue): Map<string, ClusterEntry> {
  const clusters = new Map<string, ClusterEntry>();
  const copies: CopyEntry[] = [];
  for (const [key, entry] of entries.entries()) {
    const cluster = readCluster(key, entry, copies);
    clusters.set(key, cluster);
    copies.push(...cluster.copies);
  }
  return clusters;
}

async function readKey(entry: YamlValue | undefined): Promise<KeyObject | undefined> {
  if (!entry) return undefined;
  const path = entry.as(value.path);
  try {
    return createPrivateKey(await readFile(path));
  } catch (error) {
    throw entry.invalid(`names no key that can be read: ${messageOf(error)}`);
  }
}

function readCluster(
  clusterName: string,
  entry: YamlValue,
  earlierCopies: readonly CopyEntry[],
): ClusterEntry {
  if (!NAME_PATTERN.test(clusterName)) {
    throw entry.invalid(`cannot name a cluster: use ${NAME_RULE}`);
  }
  const fields = entry.fields(CLUSTER_KEYS);
  const text = (key: string): string | undefined => fields.get(key)?.as(value.text);

  const valuesOf = (options: readonly NamedOption[]): Options =>
    Object.fromEntries(
      options
        .filter((option) => fields.get(option.name))
        .map(({ name: key, type }) => [key, fields.need(key).as(type)]),
    );
  const login = {
    username: text('username'),
    dbname: text('dbname'),
    password: text('password'),
    sslmode: text('sslmode'),
  };
  const remote = readRemote(entry, fields, login);
  if (!fields.get('pgdata') && fields.get('patroniUrl')) {
    throw entry.invalid('has "patroniUrl", which needs "pgdata"');
  }

  // The stream may be a remote cluster's only source of WAL.
  const stream = fields.get('stream')?.as(streamMode) ?? remote !== undefined;
  if (stream && !remote && !fields.get('pgdata')) {
    throw entry.invalid('has "stream", which needs "pgdata" or "remote"');
  }

  const compress = fields.get('compress')?.as(value.oneOf(['zstd', 'none']));
  return {
    name: clusterName,
    settings: {
      ...valuesOf(CLUSTER_SETTINGS),
      ...(compress && { compressData: compress !== 'none' }),
      backupPath: fields.need('backupPath').as(value.repository),
    },
    connection: remote
      ? { ...login, ...remote.sqlLogin, dbname: 'postgres', sslmode: undefined }
      : { host: text('host'), port: fields.get('port')?.as(value.port), ...login },
    remote,
    pgBin: fields.get('pgBin')?.as(value.path),
    patroni: patroniAccessOf(valuesOf(PATRONI_OPTIONS), {
      username: text('patroniUsername'),
      password: text('patroniPassword'),
    }),
    commands: { startCommand: text('startCommand'), stopCommand: text('stopCommand') },
    stream,
    mirrors: readMirrors(fields.get('mirrors')),
    copies: readCopies(fields.get('copies'), earlierCopies),
    checks: fields.get('checks')?.items().map(readCheck) ?? [],
    labels: Object.fromEntries(
      (fields.get('labels')?.entries() ?? []).map(([key, label]) => [key, label.as(value.text)]),
    ),
  };
}

function readCheck(entry: YamlValue, index: number): SqlCheck {
  const fields = entry.fields(['name', 'sql', 'database', 'timeout']);
  return {
    name: fields.get('name')?.as(value.text) ?? String(index + 1),
    sql: fields.need('sql').as(value.text),
    database: fields.get('database')?.as(value.text),
    timeout: fields.get('timeout')?.as(value.integer(1, 86_400)),
  };
}
