import { messageOf } from '#common/errors';
import type { ConnectionSettings } from '#postgres/client/connection-settings';
import { assertHostNames, splitHosts } from '#postgres/client/host-list';
import * as value from '#settings/values';
import type { Fields, YamlValue } from '#settings/yaml-reader';

export type Login = Pick<ConnectionSettings, 'username' | 'password'>;

/** A cluster with `remote: true`, which the agent reaches only by its connection. */
export interface RemoteEntry {
  /** One for each host of the list, with the role for replication. */
  readonly servers: readonly ConnectionSettings[];
  /** For rescues and reverts, if that is another. */
  readonly sqlLogin: Login | undefined;
}

/** These mean something only on the host of the data directory. */
const LOCAL_KEYS = [
  'pgdata',
  'pgconfPath',
  'srvlogPath',
  'standbyHost',
  'standbyPort',
  'patroniUrl',
  'startCommand',
  'stopCommand',
];

const hosts: value.ValueType<string> = {
  expected: 'a host, or several on one line with commas between them',
  parse: (text) => value.text.parse(text),
};

const REMOTE_KEYS = ['sqlUsername', 'sqlPassword'];

/** Undefined for a cluster that is not remote. `login` is all of its connection but the hosts and ports. */
export function readRemote(
  entry: YamlValue,
  fields: Fields<string>,
  login: ConnectionSettings,
): RemoteEntry | undefined {
  const text = (key: string): string | undefined => fields.get(key)?.as(value.text);
  const list = { host: fields.get('host')?.as(hosts), port: fields.get('port')?.as(value.ports) };

  if (!fields.get('remote')?.as(value.boolean)) {
    const key = REMOTE_KEYS.find((one) => fields.get(one));
    if (key) throw fields.need(key).invalid('needs "remote: true"');
    if (Array.isArray(list.port) || (!list.host?.startsWith('/') && list.host?.includes(','))) {
      throw entry.invalid('has a list of hosts or ports, which needs "remote: true"');
    }
    return undefined;
  }

  const local = LOCAL_KEYS.find((key) => fields.get(key));
  if (local) throw fields.need(local).invalid('does not go with "remote: true"');
  if (list.host === undefined) throw entry.invalid('has "remote", which needs "host"');
  const sqlLogin = { username: text('sqlUsername'), password: text('sqlPassword') };
  if (sqlLogin.password !== undefined && sqlLogin.username === undefined) {
    throw fields.need('sqlPassword').invalid('needs "sqlUsername"');
  }

  try {
    const places = splitHosts(list);
    assertHostNames(places);
    return {
      servers: places.map((place) => ({ ...login, ...place })),
      sqlLogin: sqlLogin.username === undefined ? undefined : sqlLogin,
    };
  } catch (error) {
    throw fields.need('host').invalid(`cannot be used: ${messageOf(error)}`);
  }
}
