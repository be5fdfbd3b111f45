import { existsSync } from 'node:fs';

import { PgmusterError } from '#common/errors';

import type { ConnectionSettings } from './connection-settings.js';
import { expandSettings } from './conninfo.js';

/** As in libpq, `host` may name several servers with commas between them, which have one port or a port each. */
export interface HostList extends Omit<ConnectionSettings, 'port'> {
  readonly port?: number | readonly number[];
}

type Place = Pick<ConnectionSettings, 'host' | 'port'>;

/** Pairs each host with its port. An address that is given twice counts once. */
export function splitHosts({ host, port }: Pick<HostList, 'host' | 'port'>): Place[] {
  // A socket directory may have a comma in its name.
  const isOne = host === undefined || (host.startsWith('/') && existsSync(host));
  const hosts = isOne || !host.includes(',') ? [host] : host.split(',').map((one) => one.trim());
  const ports = [port].flat();
  if (hosts.length > 1 && hosts.includes('')) throw badList('the list of hosts has an empty item');
  if (ports.length > 1 && ports.length !== hosts.length) {
    throw badList(`there are ${ports.length} ports for ${host ? hosts.length : 'no'} host(s)`);
  }

  const places = hosts.map((one, i) => ({ host: one, port: ports[ports.length > 1 ? i : 0] }));
  return [...new Map(places.map((place) => [addressOf(place), place])).values()];
}

/**
 * Refuses what is often typed for a host and is none. The text is left out of the message, since it
 * may be a connection string with its password.
 */
export function assertHostNames(places: readonly Place[]): void {
  for (const { host = '' } of places.filter((place) => !place.host?.startsWith('/'))) {
    if (/^[^:]*:\d+$/.test(host)) throw badList('an item of the list has a port, which goes apart');
    if (!/^[\p{L}\p{N}_.:%-]+$/u.test(host)) {
      throw badList("an item of the list is no host's name or address");
    }
  }
}

/** A connection for each server. The list may also come from a connection string, a service, PGHOST or PGPORT. */
export async function serversOf(list: HostList): Promise<ConnectionSettings[]> {
  const { port: typedPort, ...login } = list;
  const first = { ...login, port: [typedPort].flat()[0] };
  // Whoever connects reports a connection string that cannot be read, and some commands go on without.
  const expanded = await expandSettings(first).catch(() => first);
  const { PGHOST, PGPORT = '', PGHOSTADDR } = { ...process.env, ...expanded.variables };
  const inEnvironment = PGPORT.includes(',') ? PGPORT.split(',').map(Number) : undefined;
  const port = typeof typedPort === 'object' ? typedPort : (expanded.port ?? inEnvironment);
  const host = expanded.host ?? (PGHOST || undefined);

  const places = splitHosts({ host, port });
  if (typeof port !== 'object' && places[0]!.host === host) return [first];
  if (PGHOSTADDR) throw badList('PGHOSTADDR does not go with a list of hosts');
  return places.map((place) => ({ ...expanded, ...place }));
}

/** What a server is called in messages and reports. */
export function addressOf({ host, port }: Place): string {
  const name = host ?? (process.env.PGHOST || 'localhost');
  return `${name.includes(':') ? `[${name}]` : name}:${port ?? (process.env.PGPORT || 5432)}`;
}

function badList(message: string): PgmusterError {
  return new PgmusterError('INVALID_ARGUMENT', message, {
    hint: 'Give hosts with commas between them, and one port for all or one for each.',
  });
}
