import { readFile } from 'node:fs/promises';
import { hostname } from 'node:os';
import { join } from 'node:path';

import * as v from 'valibot';

import { sourcesOn, type Catalog } from '#catalog/catalog';
import type { LocalCluster } from '#catalog/living-history';
import { messageOf } from '#common/errors';

import { primaryTimeline } from '../journal/sightings.js';
import type { Operation } from '../operation.js';
import { RESTORE_MARKER } from '../own-files.js';
import type { LooseWal } from '../wal/wal-source.js';
import { writtenIn } from '../wal/written-wal.js';

/** What the caller knows of the cluster's server. */
export interface LiveServer {
  /** Unset, it is the directory on this host that was last backed up. */
  readonly pgdata?: string;
  /** Set when a primary has been asked. */
  readonly timeline?: number;
}

const CopyMarker = v.pipe(v.string(), v.parseJson(), v.object({ copy: v.literal(true) }));

/**
 * The files in the server's pg_wal, and its timeline if it runs as a primary, which settles the living
 * history. Look before listing the archive, so that no file is missed on its way there.
 */
export async function lookAtLive(
  { repository, log, ignoresLocalWal }: Operation,
  catalog: Catalog,
  server: LiveServer,
): Promise<{ files: LooseWal[]; primary: LocalCluster | undefined }> {
  if (ignoresLocalWal) return { files: [], primary: undefined };
  const { pgdata = sourcesOn(catalog, hostname())[0] } = server;
  const marker = pgdata && (await readFile(join(pgdata, RESTORE_MARKER), 'utf8').catch(() => ''));
  const own = v.safeParse(CopyMarker, marker).success ? undefined : pgdata;

  const timeline = server.timeline ?? (own ? await primaryTimeline(repository, own) : undefined);
  const primary: LocalCluster | undefined =
    timeline === undefined ? undefined : { timeline, lastRun: { kind: 'running', at: Date.now() } };
  try {
    return { files: own ? await writtenIn(repository.cluster, join(own, 'pg_wal')) : [], primary };
  } catch (error) {
    log('warning', `the WAL that is not archived yet is left out: ${messageOf(error)}`);
    return { files: [], primary };
  }
}
