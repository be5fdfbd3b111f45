import { corruptData } from '#common/errors';
import { PAGE_SIZE } from '#postgres/cluster/data-directory';
import { checksum } from '#repository/checksum';
import type { PackReader } from '#repository/packs/pack-reader';
import type { GroupRef } from '#repository/packs/page-group';

import type { WorkerContext } from '../pool/worker-context.js';

interface VerifyRequest {
  readonly groups: readonly GroupRef[];
  /** Also unpack each group's first chunk, since a checksum cannot tell that a codec has gone wrong. */
  readonly sample: boolean;
}

/** Checks every stored byte of some groups, and returns how many bytes that was. */
export async function verifyGroups(
  worker: WorkerContext,
  { groups, sample }: VerifyRequest,
): Promise<number> {
  await using reader = worker.packReader;
  let bytes = 0;
  for (const group of groups) {
    bytes += await reader.verifyGroup(group);
    if (sample) await unpackFirstChunk(reader, group);
  }
  return bytes;
}

async function unpackFirstChunk(reader: PackReader, group: GroupRef): Promise<void> {
  const { hashes } = await reader.indexOf(group);
  const pages = await reader.pagesFrom(group, 0);
  for (let slot = 0; slot * PAGE_SIZE < pages.length; slot++) {
    if (checksum(pages.subarray(slot * PAGE_SIZE, (slot + 1) * PAGE_SIZE)) !== hashes[slot]) {
      throw corruptData(`a page in the pack ${group.pack} fails its hash`, {
        backup: group.backupId,
      });
    }
  }
}
