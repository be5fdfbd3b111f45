import type { KeyObject } from 'node:crypto';

import { PgmusterError } from '#common/errors';
import { readSettingsText } from '#common/settings-text';
import { SETTINGS, type Setting, type Settings } from '#pg-rman/settings';
import * as value from '#pg-rman/values';
import type { ConnectionSettings } from '#postgres/connection';
import { NAME_PATTERN, NAME_RULE } from '#workflows/names';
import { parseServerKey } from '#workflows/signing';

import { YamlValue } from './yaml-reader.js';

export interface ClusterEntry {
  readonly name: string;
  readonly settings: Settings & { readonly backupPath: string; readonly pgdata: string };
  readonly connection: ConnectionSettings;
  readonly pgBin: string | undefined;
  readonly labels: Readonly<Record<string, string>>;
}

/** All that an agent knows of paths and credentials. The queue never carries them. */
export interface AgentFile {
  readonly name: string;
  readonly queue: string;
  readonly serverKey: KeyObject;
  readonly restoreRoots: readonly string[];
  readonly clusters: ReadonlyMap<string, ClusterEntry>;
}

const name: value.ValueType<string> = {
  expected: NAME_RULE,
  parse: (text) => (NAME_PATTERN.test(text) ? text : undefined),
};
const serverKey: value.ValueType<KeyObject> = {
  expected: 'the "key" of GET /v1/server-key',
  parse: parseServerKey,
};

/** The mode and the target come with each request. */
const CLUSTER_SETTINGS = Object.entries<Setting<unknown>>(SETTINGS).filter(
  ([key]) => !/^(backupMode|recoveryTarget)/.test(key),
);

const CLUSTER_KEYS = [
  ...CLUSTER_SETTINGS.map(([key]) => key),
  'compress',
  'pgBin',
  'labels',
  'host',
  'port',
  'username',
  'dbname',
  'password',
  'sslmode',
];

export async function readAgentFile(path: string): Promise<AgentFile> {
  const text = await readSettingsText(path);
  if (text === undefined) {
    throw new PgmusterError('INVALID_SETTINGS', `the agent file "${path}" does not exist`, {
      facts: { path },
      hint: 'docs/fleet.md shows how to write one.',
    });
  }

  const top = YamlValue.parse(text, path).fields([
    'name',
    'queue',
    'serverKey',
    'restoreRoots',
    'clusters',
  ]);
  const queueFromEnvironment = top.get('queue') ? undefined : process.env.PGMUSTER_QUEUE_URL;
  return {
    name: top.need('name').as(name),
    queue: queueFromEnvironment || top.need('queue').as(value.text),
    serverKey: top.need('serverKey').as(serverKey),
    restoreRoots:
      top
        .get('restoreRoots')
        ?.items()
        .map((root) => root.as(value.path)) ?? [],
    clusters: new Map(
      top
        .need('clusters')
        .entries()
        .map(([key, entry]) => [key, readCluster(key, entry)]),
    ),
  };
}

function readCluster(clusterName: string, entry: YamlValue): ClusterEntry {
  if (!NAME_PATTERN.test(clusterName)) {
    throw entry.invalid(`cannot name a cluster: use ${NAME_RULE}`);
  }
  const fields = entry.fields(CLUSTER_KEYS);
  const text = (key: string): string | undefined => fields.get(key)?.as(value.text);

  const given = CLUSTER_SETTINGS.filter(([key]) => fields.get(key));
  const compress = fields.get('compress')?.as(value.oneOf(['zstd', 'none']));
  return {
    name: clusterName,
    settings: {
      ...Object.fromEntries(given.map(([key, { type }]) => [key, fields.need(key).as(type)])),
      ...(compress && { compressData: compress !== 'none' }),
      backupPath: fields.need('backupPath').as(value.repository),
      pgdata: fields.need('pgdata').as(value.path),
    },
    connection: {
      host: text('host'),
      port: fields.get('port')?.as(value.port),
      username: text('username'),
      dbname: text('dbname'),
      password: text('password'),
      sslmode: text('sslmode'),
    },
    pgBin: fields.get('pgBin')?.as(value.path),
    labels: Object.fromEntries(
      (fields.get('labels')?.entries() ?? []).map(([key, label]) => [key, label.as(value.text)]),
    ),
  };
}
