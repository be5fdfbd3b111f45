import { readFile } from 'node:fs/promises';
import { basename, dirname, join, resolve } from 'node:path';

import { ifExists, resolveLinks } from '#common/files';
import { readMarker } from '#engine/restore-marker';
import type { RestoreRequest } from '#engine/restore/restore-request';
import { PATRONI_BASE_CONF, PATRONI_CONF_HEADER, PATRONI_DYNAMIC_FILE } from '#patroni/layout';
import type { Member } from '#patroni/view';
import { readConfiguration } from '#postgres/conf/configuration';
import type { ServerLocation } from '#postgres/server/pg-ctl';

import type { StepContext } from './step.js';

const USUAL_FILES = [PATRONI_BASE_CONF, PATRONI_DYNAMIC_FILE, 'server.crt', 'server.key'];

/**
 * A backup has the settings of the member that it was taken from, and of that day: its address, its
 * certificates, and who may connect. Each member keeps those that it has now.
 */
export async function noteMemberFiles(
  { cluster, settings, ledger }: StepContext,
  self: Member,
): Promise<void> {
  const pgdata = await resolveLinks(settings.pgdata!);
  const port = self.port ?? null;
  const conf = await readConfiguration(pgdata, settings.pgconfPath);
  const main = await ifExists(readFile(conf.mainFile, 'utf8'));
  if (!main?.startsWith(PATRONI_CONF_HEADER) || (await readMarker(pgdata))?.finished === false) {
    const earlier = await ledger.memberFiles(cluster.name);
    return ledger.keepMemberFiles(
      cluster.name,
      earlier ?? { files: {}, configDirectory: null, port },
    );
  }

  const named = conf.settings
    .filter(({ name }) => /^ssl_\w+_file$/.test(name))
    .map(({ value }) => value);
  const files: Record<string, string> = {};
  for (const name of [
    conf.mainFile,
    conf.hbaFile,
    conf.identFile,
    ...USUAL_FILES,
    ...named.filter(Boolean),
  ]) {
    const path = resolve(pgdata, name);
    const isInside = (await resolveLinks(dirname(path))) === pgdata;
    const content = isInside && (await ifExists(readFile(join(pgdata, basename(path)), 'base64')));
    if (typeof content === 'string') files[basename(path)] = content;
  }
  const configDirectory = await resolveLinks(dirname(conf.mainFile));
  await ledger.keepMemberFiles(cluster.name, { files, configDirectory, port });
}

/** What a restore of a Patroni member has besides. */
export async function memberRequest(
  { cluster, settings, ledger }: StepContext,
  pgdata: string,
): Promise<Pick<RestoreRequest, 'isMember' | 'ownFiles' | 'pgconfPath'>> {
  const { files = {}, configDirectory } = (await ledger.memberFiles(cluster.name)) ?? {};
  const outside = configDirectory && configDirectory !== pgdata ? configDirectory : undefined;
  return {
    isMember: true,
    ownFiles: new Map(
      Object.entries(files).map(([name, text]) => [name, Buffer.from(text, 'base64')]),
    ),
    pgconfPath: settings.pgconfPath ?? outside,
  };
}

/** Always with pg_ctl: the agent file's commands would start or stop Patroni itself. */
export async function memberServer(
  { cluster, ledger }: Pick<StepContext, 'cluster' | 'ledger'>,
  pgdata: string,
): Promise<ServerLocation> {
  const server = { pgBin: cluster.pgBin, pgdata };
  const kept = await ledger.memberFiles(cluster.name);
  if (kept?.configDirectory !== null) return server;

  // The backup's address may be another host's. Patroni sets the right one when it takes over.
  const { host = 'localhost' } = cluster.connection;
  const listen_addresses = host.startsWith('/') ? 'localhost' : host;
  return {
    ...server,
    settings: { listen_addresses, ...(kept.port && { port: String(kept.port) }) },
  };
}
