/** What a restore means for the servers that replicate from the cluster, and for those it replicates from. */
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';

import { unlessCorrupt } from '#common/errors';
import { PATRONI_DYNAMIC_FILE } from '#patroni/layout';
import { parseDynamicFile, permanentLogicalSlots } from '#patroni/settings';
import type { ReadFile } from '#postgres/catalogs/commit-log';
import {
  PUBLICATIONS_FILENODE,
  publicationsIn,
  subscriptionsIn,
} from '#postgres/catalogs/logical-replication';
import type { ChainImage } from '#repository/packs/chain-image';

import { DEFAULT_SLOT } from '../../default-slot.js';
import type { Operation } from '../../operation.js';
import { observeReplication, type Slot } from '../observe/slots.js';
import type { RestorePlan } from './plan.js';
import { StoredFiles } from './stored-settings.js';

export interface Replication {
  /** The destination's. No backup has any. */
  readonly slots: readonly Slot[];
  /** The logical slots that Patroni makes on a leader that lacks them. */
  readonly permanent?: readonly string[];
  /** The backup's. They are looked up only where no destination tells which slots there were. */
  readonly publications: readonly string[];
  /** The backup's and the destination's. */
  readonly subscriptions: readonly string[];
}

export async function replicationWarnings(
  op: Operation,
  plan: RestorePlan,
  image: ChainImage,
): Promise<string[]> {
  const { request, destination } = plan;
  // Nothing replicates from a copy, and it runs no subscription.
  if (request.copyPort !== undefined) return [];
  const { majorVersion } = op.source.cluster;
  const own = await observeReplication(destination.pgdata, majorVersion);
  const unread =
    own.problem === undefined
      ? []
      : [`the destination's replication slots and subscriptions cannot be listed: ${own.problem}`];

  // A standby neither publishes nor subscribes.
  if (request.standby) {
    return [...unread, ...describeReplication({ ...own, publications: [], subscriptions: [] })];
  }

  await using stored = new StoredFiles(op, plan, image);
  // Damage in the backup is found and reported by those who write it.
  const inBackup: ReadFile = (path) => unlessCorrupt(stored.read(path));
  const publications: string[] = [];
  for (const { path, size } of destination.occupied ? [] : image.files.values()) {
    if (size > 0 && path.endsWith(`/${PUBLICATIONS_FILENODE}`)) {
      publications.push(...(await publicationsIn(inBackup, path)));
    }
  }
  const subscriptions = [...(await subscriptionsIn(inBackup, majorVersion)), ...own.subscriptions];
  const permanent = await slotsOfPatroni(plan);
  return [
    ...unread,
    ...describeReplication({ slots: own.slots, permanent, publications, subscriptions }),
  ];
}

async function slotsOfPatroni({ request, destination }: RestorePlan): Promise<string[]> {
  const file =
    request.ownFiles?.get(PATRONI_DYNAMIC_FILE) ??
    (await readFile(join(destination.pgdata, PATRONI_DYNAMIC_FILE)).catch(() => undefined));
  return permanentLogicalSlots(parseDynamicFile(file?.toString()));
}

/** One warning for each kind of thing that is there. */
export function describeReplication({
  slots,
  permanent = [],
  publications,
  subscriptions,
}: Replication): string[] {
  const named = (kind: Slot['kind']): string[] =>
    slots
      .filter((slot) => slot.kind === kind && !permanent.includes(slot.name))
      .map(({ name }) => name);
  const physical = named('physical');
  const subscribers =
    'A subscriber stops until it has a slot again, and it keeps the rows that this restore takes back: make its subscription anew, and copy its tables again.';

  const warnings: Array<[readonly string[], (list: string) => string]> = [
    [
      physical.filter((name) => name !== DEFAULT_SLOT),
      (list) =>
        `these physical replication slots will be gone: ${list}. A standby that uses one cannot stream until you make it again, and one that has replayed past the target must be restored anew, as a standby.`,
    ],
    [
      physical.filter((name) => name === DEFAULT_SLOT),
      (list) =>
        `the replication slot ${list} of pgmuster's stream will be gone. The stream makes it again when it next connects.`,
    ],
    [
      named('logical'),
      (list) => `these logical replication slots will be gone: ${list}. ${subscribers}`,
    ],
    [
      permanent,
      (list) =>
        `Patroni will make these permanent logical slots anew: ${list}. A subscriber then goes on without an error, though it keeps the rows that this restore takes back and may miss new ones: disable its subscription first, make it anew afterwards, and copy its tables again.`,
    ],
    [
      named('unknown'),
      (list) => `these replication slots, whose state cannot be read, will be gone: ${list}.`,
    ],
    [
      publications,
      (list) =>
        `the backup has the publications ${list}, and no backup holds replication slots. ${subscribers}`,
    ],
    [
      subscriptions,
      (list) =>
        `this cluster has the subscriptions ${list}, and those that are enabled run as soon as it opens. A publisher does not send again what it was told had arrived, so the rows that came after the target stay missing, without an error. If there were any, make the subscription anew and copy its tables again.`,
    ],
  ];
  return warnings
    .filter(([names]) => names.length > 0)
    .map(([names, words]) => words([...new Set(names)].map((name) => `"${name}"`).join(', ')));
}
