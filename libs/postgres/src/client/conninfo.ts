import { join } from 'node:path';

import { PgmusterError } from '#common/errors';
import { readSettingsText } from '#common/settings-text';
import { homeDirectory } from '#common/user';

import type { ConnectionSettings } from './connection-settings.js';

type Keywords = Readonly<Record<string, string | undefined>>;

/** libpq's keywords that stand for a variable. */
const VARIABLES: Readonly<Record<string, string>> = {
  hostaddr: 'PGHOSTADDR',
  passfile: 'PGPASSFILE',
  connect_timeout: 'PGCONNECT_TIMEOUT',
  application_name: 'PGAPPNAME',
  options: 'PGOPTIONS',
  sslcert: 'PGSSLCERT',
  sslkey: 'PGSSLKEY',
  sslrootcert: 'PGSSLROOTCERT',
  sslcrl: 'PGSSLCRL',
  channel_binding: 'PGCHANNELBINDING',
  gssencmode: 'PGGSSENCMODE',
};

const KEYWORDS = [
  'host',
  'port',
  'user',
  'dbname',
  'password',
  'sslmode',
  'service',
  ...Object.keys(VARIABLES),
];
const WITHOUT_EFFECT =
  /^(keepalives\w*|client_encoding|fallback_application_name|target_session_attrs)$/;

/**
 * As in libpq, the database name can be a whole connection string, which goes before the other
 * settings, and a service fills in what is still unset.
 */
export async function expandSettings(settings: ConnectionSettings): Promise<ConnectionSettings> {
  const { dbname = '' } = settings;
  const typed = /^postgres(ql)?:\/\//.test(dbname)
    ? parseUri(dbname)
    : dbname.includes('=')
      ? parsePairs(dbname)
      : undefined;
  const service = typed?.service ?? process.env.PGSERVICE;

  const given = { ...settings, ...(typed && { dbname: undefined, ...settingsOf(typed) }) };
  const defined = Object.entries(given).filter(([, value]) => value !== undefined);
  const defaults = service ? settingsOf(await readService(service)) : {};
  return {
    ...defaults,
    ...Object.fromEntries(defined),
    variables: { ...defaults.variables, ...given.variables },
  };
}

/** A connection string for a list of hosts, which `readSavedConnection` reads back. It has no password. */
export function formatSavedConnection(servers: readonly ConnectionSettings[]): string {
  const { PGHOST, PGPORT, PGUSER, PGSSLMODE } = process.env;
  const { username = PGUSER, sslmode = PGSSLMODE, variables = {} } = servers[0]!;
  const ports = servers.map(({ port }) => port ?? PGPORT);
  const keywords = {
    host: servers.map(({ host }) => host ?? PGHOST).join(),
    port: (new Set(ports).size === 1 ? ports.slice(0, 1) : ports).join(),
    user: username,
    sslmode,
    ...Object.fromEntries(Object.entries(VARIABLES).map(([name, key]) => [name, variables[key]])),
  };
  const quote = (value: string): string =>
    /[\s'\\]/.test(value) ? `'${value.replace(/['\\]/g, '\\$&')}'` : value;
  return Object.entries(keywords)
    .flatMap(([name, value]) => (value ? `${name}=${quote(value)}` : []))
    .join(' ');
}

/** Unlike any other connection string, it may have a port for each host. */
export function readSavedConnection(
  text: string,
): Omit<ConnectionSettings, 'port'> & { port?: number | number[] } {
  const { port = '', ...rest } = parsePairs(text);
  if (rest.password !== undefined || rest.service !== undefined) {
    throw new PgmusterError('INVALID_SETTINGS', 'REMOTE_CONNECTION has a password or a service', {
      hint: 'It is kept in the repository and its mirrors. Put the password in ~/.pgpass, and name the host.',
    });
  }
  const ports = port.split(',').flatMap((one) => settingsOf({ port: one }).port ?? []);
  return { ...settingsOf(rest), port: ports.length > 1 ? ports : ports[0] };
}

/** Silently ignoring a keyword such as require_auth could weaken a connection. */
function settingsOf(keywords: Keywords): ConnectionSettings {
  const unknown = Object.keys(keywords).find(
    (name) => !KEYWORDS.includes(name) && !WITHOUT_EFFECT.test(name),
  );
  if (unknown !== undefined) throw unusable(`the connection keyword "${unknown}" is not supported`);

  const { host, port, user, dbname, password, sslmode } = keywords;
  if (port && !/^\d{1,5}$/.test(port)) throw unusable(`the port "${port}" is not one number`);

  const variables = Object.fromEntries(
    Object.entries(VARIABLES).flatMap(([name, variable]) =>
      keywords[name] ? [[variable, keywords[name]]] : [],
    ),
  );
  const all = {
    host,
    port: port && Number(port),
    username: user,
    dbname,
    password,
    sslmode,
    variables,
  };
  return Object.fromEntries(
    Object.entries(all).filter(([, value]) => value !== undefined && value !== ''),
  );
}

function parsePairs(text: string): Keywords {
  const pairs = [
    ...text.matchAll(/\s*(\w+)\s*=\s*(?:'((?:[^'\\]|\\.)*)'|((?:[^\s'\\]|\\.)*))\s*/gsy),
  ];
  if (pairs.map(([whole]) => whole).join('') !== text) {
    throw unusable('the connection string is malformed');
  }
  return Object.fromEntries(
    pairs.map(([, name, quoted, bare]) => [name!, (quoted ?? bare!).replace(/\\(.)/gs, '$1')]),
  );
}

function parseUri(text: string): Keywords {
  const parts =
    /^\w+:\/\/(?:([^:@/]*)(?::([^@/]*))?@)?(?:\[([^\]]*)\]|([^:/?]*))(?::(\d*))?(?:\/([^?]*))?(?:\?(.*))?$/s.exec(
      text,
    );
  try {
    const [user, password, address, host, port, dbname] = parts!
      .slice(1, 7)
      .map((part) => part && decodeURIComponent(part));
    return {
      user,
      password,
      host: address ?? host,
      port,
      dbname,
      // To libpq a plus is no space.
      ...Object.fromEntries(new URLSearchParams(parts![7]?.replaceAll('+', '%2B'))),
    };
  } catch {
    throw unusable('the connection URI is malformed');
  }
}

async function readService(name: string): Promise<Keywords> {
  const { PGSERVICEFILE, PGSYSCONFDIR = '/etc/postgresql-common' } = process.env;

  for (const path of [
    PGSERVICEFILE || join(homeDirectory(), '.pg_service.conf'),
    join(PGSYSCONFDIR, 'pg_service.conf'),
  ]) {
    const sections = ((await readSettingsText(path)) ?? '').split(/^[ \t]*\[/m);
    const section = sections.slice(1).find((text) => text.startsWith(`${name}]`));
    if (section === undefined) continue;
    return Object.fromEntries(
      [...section.matchAll(/^[ \t]*(\w+)=(.*)$/gm)].map(([, key, value]) => [key!, value!.trim()]),
    );
  }
  throw unusable(`there is no definition of the service "${name}"`);
}

/** The text itself is left out, since it may hold a password. */
function unusable(message: string): PgmusterError {
  return new PgmusterError('INVALID_ARGUMENT', message, {
    hint: `A connection string or service may set ${KEYWORDS.join(', ')}.`,
  });
}
