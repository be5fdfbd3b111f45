import { stat } from 'node:fs/promises';
import { join } from 'node:path';

import type { ArchiverStatus } from '#catalog/archiver-status';
import { ifExists } from '#common/files';
import { formatIsoTime } from '#common/time';
import { SECOND } from '#common/units';
import { ARCHIVE_STATUS, readyFiles } from '#postgres/wal/archive-status';
import type { ArchiverState } from '#postgres/client/backup-protocol';
import { archiverSettingsIn, recogniseArchiver } from '#postgres/conf/archiver';
import { readConfiguration } from '#postgres/conf/configuration';
import { logTail } from '#postgres/server/pg-ctl';
import { currentLogFiles } from '#postgres/server/postmaster';

import { Spool } from './spool.js';

/** Joins what pg_stat_archiver says, if the server could be asked, with what pg_wal shows. */
export async function archiverStatus(
  pgdata: string,
  state: ArchiverState | undefined,
): Promise<ArchiverStatus> {
  const ready = await readyFiles(pgdata);
  const oldest =
    ready[0] === undefined
      ? undefined
      : await ifExists(stat(join(pgdata, ARCHIVE_STATUS, `${ready[0]}.ready`)));
  const {
    lastArchived = null,
    lastArchivedAt = null,
    lastFailed = null,
    lastFailedAt = null,
    failedCount = null,
  } = state ?? {};

  const secondsSince = (time: number): number =>
    Math.max(0, Math.floor((Date.now() - time) / SECOND));
  const failing = lastFailedAt !== null && lastFailedAt > (lastArchivedAt ?? 0);
  return {
    backlog: ready.length,
    lagSeconds: oldest ? secondsSince(oldest.mtimeMs) : 0,
    lastArchived,
    lastArchivedAt: lastArchivedAt === null ? null : formatIsoTime(lastArchivedAt),
    lastArchivedAgeSeconds: lastArchivedAt === null ? null : secondsSince(lastArchivedAt),
    failedCount,
    lastFailed,
    lastFailedAt: lastFailedAt === null ? null : formatIsoTime(lastFailedAt),
    failing,
    error: failing ? ((await archiverError(pgdata).catch(() => undefined)) ?? null) : null,
    jobError: null,
  };
}

/** Whether the cluster's settings give its WAL to another tool, alone or beside us. */
export async function hasOtherArchiver(cluster: {
  readonly pgdata: string;
  readonly pgconfPath?: string;
}): Promise<boolean> {
  const conf = await readConfiguration(cluster.pgdata, cluster.pgconfPath).catch(() => undefined);
  return conf !== undefined && recogniseArchiver(archiverSettingsIn(conf)).other !== undefined;
}

/** What `archive-push` noted, or else what another command said in the server's log. */
async function archiverError(pgdata: string): Promise<string | undefined> {
  const noted = await new Spool(pgdata).lastError();
  if (noted !== undefined) return noted;

  const [log] = await currentLogFiles(pgdata);
  if (log === undefined || !(await stat(log)).isFile()) return undefined;

  // The line after it repeats the command, which may hold a password.
  const lines = (await logTail(log, 40)).split('\n');
  const at = lines.findLastIndex((line) =>
    /LOG: +archive command (failed|was terminated)/.test(line),
  );
  if (at < 0) return undefined;

  const before = lines[at - 1] ?? '';
  const isServers = /\b[A-Z]{3,}: {2}/.test(before) || /^\s/.test(before);
  // What another tool prints may repeat a secret of its own.
  const said = isServers || (await hasOtherArchiver({ pgdata })) ? '' : before;
  return [said, lines[at]!.replace(/^.*LOG: +/, '')].filter(Boolean).join('; ');
}
