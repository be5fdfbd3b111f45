import { readdir, readFile } from 'node:fs/promises';
import { join } from 'node:path';

import { messageOf } from '#common/errors';
import { ifExists } from '#common/files';
import type { ReadFile } from '#postgres/catalogs/commit-log';
import { subscriptionsIn } from '#postgres/catalogs/logical-replication';

export interface Slot {
  readonly name: string;
  /** It is "unknown" when the slot's file is missing or damaged. */
  readonly kind: 'physical' | 'logical' | 'unknown';
}

/** The layout of a slot's state file, which is PostgreSQL's ReplicationSlotOnDisk. */
const MAGIC = 0x1051ca1;
const DATABASE_AT = 80;
const PERSISTENCY_AT = 84;
const PERSISTENT = 0;

/**
 * A data directory's slots and subscriptions. It may be damaged in any way, which is why it is being
 * restored, so a failure to read it is returned as `problem` and not thrown.
 */
export async function observeReplication(
  pgdata: string,
  majorVersion: number,
): Promise<{ slots: Slot[]; subscriptions: string[]; problem?: string }> {
  const read: ReadFile = (path) => ifExists(readFile(join(pgdata, path)));
  let slots: Slot[] = [];
  try {
    slots = await readSlots(pgdata);
    return { slots, subscriptions: await subscriptionsIn(read, majorVersion) };
  } catch (error) {
    return { slots, subscriptions: [], problem: messageOf(error) };
  }
}

/** The replication slots that a data directory's server has, or will have when it starts. */
async function readSlots(pgdata: string): Promise<Slot[]> {
  const folder = join(pgdata, 'pg_replslot');
  const slots: Slot[] = [];
  for (const entry of (await ifExists(readdir(folder, { withFileTypes: true }))) ?? []) {
    const { name } = entry;
    // A slot that is half made or half dropped has ".tmp" after its name.
    if (!entry.isDirectory() || !/^\w+$/.test(name)) continue;

    const state = await ifExists(readFile(join(folder, name, 'state')));
    if (!state || state.length < PERSISTENCY_AT + 4 || state.readUInt32LE(0) !== MAGIC) {
      slots.push({ name, kind: 'unknown' });
    } else if (state.readUInt32LE(PERSISTENCY_AT) === PERSISTENT) {
      slots.push({ name, kind: state.readUInt32LE(DATABASE_AT) === 0 ? 'physical' : 'logical' });
    }
  }
  return slots.sort((a, b) => (a.name < b.name ? -1 : 1));
}
