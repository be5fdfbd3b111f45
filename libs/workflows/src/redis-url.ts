import { readFileSync } from 'node:fs';
import type { ConnectionOptions } from 'node:tls';

import type { RedisOptions } from 'ioredis';

import { PgmusterError, messageOf } from '#common/errors';

const URL_PARTS =
  /^redis(s)?(\+sentinel)?:\/\/(?:([^:@]*)(?::(.*))?@)?([^/@?]*)(?:\/([^?]*))?(?:\?(.*))?$/s;

/** The URL's parameters that name PEM files. */
const TLS_FILES = ['ca', 'cert', 'key'] as const;

/**
 * redis[s]://[USER:PASSWORD@]HOST[:PORT][/DATABASE], or redis[s]+sentinel://…@HOST:PORT,HOST:PORT/MASTER.
 * Returns the arguments of a client. It reads a plain URL itself, with its own parameters.
 */
export function parseRedisUrl(url: string): { address: string | undefined; options: RedisOptions } {
  const [, secure, sentinel, username, password, hosts, name, query] = URL_PARTS.exec(url) ?? [];
  const parameters = new URLSearchParams(query);
  const tls = tlsOptions(parameters, secure !== undefined);
  if (!url.includes('+sentinel://')) return { address: url, options: { ...(tls && { tls }) } };
  if (!sentinel || !hosts || !name) {
    throw invalid('a Sentinel URL is redis+sentinel://HOST:PORT,HOST:PORT/MASTER');
  }

  const options: RedisOptions = {
    name,
    sentinels: hosts.split(',').map((address) => {
      const { hostname, port } = new URL(`redis://${address}`);
      return { host: hostname.replace(/^\[|\]$/g, ''), port: Number(port || 26379) };
    }),
    username: username ? decodeURIComponent(username) : undefined,
    password: password ? decodeURIComponent(password) : undefined,
    sentinelUsername: parameters.get('sentinelUsername') ?? undefined,
    sentinelPassword: parameters.get('sentinelPassword') ?? undefined,
    ...(tls && { tls, sentinelTLS: tls, enableTLSForSentinelMode: true }),
  };
  return { address: undefined, options };
}

/** The same queue, as another user. A client certificate is its holder's own, and is left out. */
export function withRedisUser(url: string, username: string, password: string): string {
  const [, secure = '', sentinel = '', , , hosts, name, query] = URL_PARTS.exec(url) ?? [];
  const parameters = new URLSearchParams(query);
  for (const own of ['cert', 'key', 'username', 'password']) parameters.delete(own);
  const rest = (name ? `/${name}` : '') + (parameters.size > 0 ? `?${parameters.toString()}` : '');
  return `redis${secure}${sentinel}://${username}:${encodeURIComponent(password)}@${hosts}${rest}`;
}

function tlsOptions(parameters: URLSearchParams, isSecure: boolean): ConnectionOptions | undefined {
  const named = TLS_FILES.filter((name) => parameters.has(name));
  if (!isSecure && named.length > 0) {
    throw invalid(`the queue URL has "${named[0]}", which needs rediss:// for TLS`);
  }
  if (!isSecure) return undefined;

  const read = (name: string): Buffer => {
    try {
      return readFileSync(parameters.get(name)!);
    } catch (error) {
      throw invalid(`cannot read the queue URL's "${name}": ${messageOf(error)}`);
    }
  };
  return Object.fromEntries(named.map((name) => [name, read(name)]));
}

function invalid(message: string): PgmusterError {
  return new PgmusterError('INVALID_SETTINGS', message, {
    hint: 'docs/server.md shows the forms of a queue URL.',
  });
}
