import { readFile } from 'node:fs/promises';
import { join } from 'node:path';

import * as v from 'valibot';

import { ifExists, replaceFile, type Owner } from '#common/files';

/** In the data directory: what a second restore must know after the first has emptied it. */
export const RESTORE_MARKER = 'pgmuster_restore.json';

/** In the data directory too: the output of a server that a restore has started. */
export const RESTORE_LOG = 'pgmuster_server.log';

const MarkerSchema = v.object({
  finished: v.boolean(),
  /** The timeline of the cluster that was replaced. */
  formerTimeline: v.nullable(v.number()),
  /** The tablespace folders that belong to this directory, whether linked yet or not. */
  tablespaceFolders: v.array(v.string()),
  /** The directory was made as a copy, whose own WAL nobody needs. */
  copy: v.boolean(),
  requestId: v.nullable(v.string()),
});

export type RestoreMarker = v.InferOutput<typeof MarkerSchema>;

export async function readMarker(pgdata: string): Promise<RestoreMarker | undefined> {
  const text = await ifExists(readFile(join(pgdata, RESTORE_MARKER), 'utf8'));
  const parsed = v.safeParse(v.pipe(v.string(), v.parseJson(), MarkerSchema), text);
  return parsed.success ? parsed.output : undefined;
}

export function writeMarker(
  pgdata: string,
  marker: RestoreMarker,
  owner: Owner | undefined,
): Promise<void> {
  return replaceFile(join(pgdata, RESTORE_MARKER), `${JSON.stringify(marker)}\n`, { owner });
}

/** A repeated job must not replace a cluster that may have been in use since. */
export function isRestoredFor(
  marker: RestoreMarker | undefined,
  requestId: string | undefined,
): boolean {
  return marker !== undefined && marker.finished && marker.requestId === requestId;
}
