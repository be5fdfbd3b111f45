import * as v from 'valibot';

import { readDerived, sealedName, sealsDerived, writeDerived } from '#repository/derived';
import {
  EVENTS_PREFIX,
  MIRRORED_BACKUPS_KEY,
  MIRRORED_WAL_KEY,
  SHARED_WAL_FINDINGS_KEY,
  WAL_FINDINGS_KEY,
} from '#repository/layout';
import { inFormat, type Objects } from '#repository/objects';
import { isIndexOfVersion1 } from '#repository/wal/event-index';
import { readWalFindings, writeWalFindings } from '#repository/wal/wal-findings';

const MIRROR_KEYS = [MIRRORED_WAL_KEY, MIRRORED_BACKUPS_KEY];

/**
 * Writes the derived documents of format 1 as format 2 has them. Without them, health would forget
 * damaged WAL until the next validation, and a mirror would copy again what it has expired.
 */
export async function carryDerived(objects: Objects): Promise<void> {
  const [from, to] = [inFormat(objects, 1), inFormat(objects, 2)];
  await writeWalFindings(to, await readWalFindings(from));
  if (!sealsDerived(to)) return;

  for (const key of MIRROR_KEYS) {
    const body = await readDerived(from, key, v.unknown());
    // An upgrade that was killed long ago may have left one.
    await (body ? writeDerived(to, key, body) : to.store.delete([sealedName(key)]));
  }
}

/** Removes what only a reader of format 1 uses. A clear document stays for as long as it has no sealed successor. */
export async function removeSuperseded({ store }: Objects): Promise<void> {
  const [names, indexes] = await Promise.all([store.children(''), store.list(EVENTS_PREFIX)]);
  const clear = [WAL_FINDINGS_KEY, ...MIRROR_KEYS].filter((key) => names.includes(sealedName(key)));
  await store.delete([
    ...[SHARED_WAL_FINDINGS_KEY, ...clear].filter((key) => names.includes(key)),
    ...indexes.filter(isIndexOfVersion1),
  ]);
}
