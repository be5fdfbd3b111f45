import { hostname } from 'node:os';

import type { Catalog } from '#catalog/catalog';
import { isOff } from '#postgres/conf/conf-file';
import { lastSetting } from '#postgres/conf/conf-tree';
import { readConfiguration } from '#postgres/conf/configuration';

import { isBackedUpSince, type RestoreMarker } from '../../restore-marker.js';

/**
 * What has become of a directory that a restore made as a copy.
 *
 * - "none": it was not made as one, or has been backed up into this repository since.
 * - "plain": nothing shows that anybody relies on it.
 * - "archiving": somebody has turned its archiving on, the first step in making it production.
 * - "backed up elsewhere": it is the cluster of another repository.
 */
export type CopyStanding = 'none' | 'plain' | 'archiving' | 'backed up elsewhere';

export async function copyStanding(
  pgdata: string,
  marker: RestoreMarker | undefined,
  catalog: Catalog,
): Promise<CopyStanding> {
  if (!marker?.copy && !marker?.wasCopy) return 'none';
  if (isBackedUpSince(marker, { host: hostname(), pgdata }, catalog)) return 'none';
  if (!marker.copy) return 'backed up elsewhere';
  // Until its restore has finished, a copy has the original's settings.
  return marker.finished && (await archives(pgdata)) ? 'archiving' : 'plain';
}

/** Settings that cannot be read are a reason to restore, and are taken to say yes. */
async function archives(pgdata: string): Promise<boolean> {
  const settings = await readConfiguration(pgdata, undefined).catch(() => undefined);
  if (!settings) return true;
  const mode = lastSetting(settings, 'archive_mode');
  return mode !== undefined && !isOff(mode.value);
}
