import { corruptData } from '#common/errors';
import { tablespaceFolder } from '#postgres/cluster/control-file';
import type { ChainImage } from '#repository/packs/chain-image';

import type { Operation } from '../../operation.js';
import { RESTORE_MARKER } from '../../own-files.js';
import type { RestorePlan } from './plan.js';

/**
 * A manifest's paths cannot climb, but they could lead through the link to a tablespace into what
 * lies beside this cluster's folder there, or write the marker that says what a restore may empty.
 */
export function assertConfined(
  { source }: Operation,
  plan: RestorePlan,
  { directories, files }: ChainImage,
): void {
  const folder = tablespaceFolder(source.cluster);
  const links = new Set(plan.tablespaces.map(({ oid }) => String(oid)));

  for (const entries of [directories, files.values()]) {
    for (const { path } of entries) {
      const [, oid = '', name] = /^pg_tblspc\/([^/]+)(?:\/([^/]+))?/.exec(path) ?? [];
      const isLink = name === undefined && entries === directories;
      if (path !== RESTORE_MARKER && (isLink || !links.has(oid) || name === folder)) continue;

      throw corruptData(`the backup names "${path}", which is no place for a cluster's file`, {
        backup: plan.chain[0]!.id,
        path,
      });
    }
  }
}
