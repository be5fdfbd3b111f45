import type { KeyObject } from 'node:crypto';
import { tmpdir } from 'node:os';

import { PgmusterError } from '#common/errors';
import { readSettingsText } from '#common/settings-text';
import type { SqlCheck } from '#engine/drill/checks';
import { SETTINGS, type Setting, type Settings } from '#pg-rman/settings';
import * as value from '#pg-rman/values';
import { YamlValue } from '#pg-rman/yaml-reader';
import type { ConnectionSettings } from '#postgres/connection';
import { NAME_PATTERN, NAME_RULE } from '#workflows/names';
import { parseServerKey } from '#workflows/signing';

export interface ClusterEntry {
  readonly name: string;
  /** Without `pgdata`, the agent only makes copies of the cluster and drills it. */
  readonly settings: Settings & { readonly backupPath: string };
  readonly connection: ConnectionSettings;
  readonly pgBin: string | undefined;
  readonly commands: { readonly startCommand?: string; readonly stopCommand?: string };
  readonly checks: readonly SqlCheck[];
  readonly labels: Readonly<Record<string, string>>;
}

/** All that an agent knows of paths and credentials. The queue never carries them. */
export interface AgentFile {
  readonly name: string;
  readonly queue: string;
  readonly serverKey: KeyObject;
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
  'startCommand',
  'stopCommand',
  'checks',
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
    'scratchPath',
    'statePath',
    'concurrency',
    'clusters',
  ]);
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
    restoreRoots,
    scratchPath: top.get('scratchPath')?.as(value.path) ?? restoreRoots[0] ?? tmpdir(),
    statePath: top.get('statePath')?.as(value.path),
    concurrency: top.get('concurrency')?.as(value.integer(1, 64)) ?? 2,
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
    commands: { startCommand: text('startCommand'), stopCommand: text('stopCommand') },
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
