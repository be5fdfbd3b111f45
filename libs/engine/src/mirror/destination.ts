import { stat } from 'node:fs/promises';
import { dirname } from 'node:path';

import { describeNeeds } from '#catalog/formats';
import { PgmusterError, hasCode } from '#common/errors';
import { handOverTo, ifExists, makeDirectory, resolveLinks } from '#common/files';
import { assertSameCluster, haveSameKey, type Described } from '#repository/copying/kinship';
import { newCipher, unwrapKey, wrapKey } from '#repository/crypto/wrapped-key';
import {
  keyContext,
  newDescription,
  readDescription,
  writeDescription,
} from '#repository/description';
import { DESCRIPTION_KEYS, LEASES_PREFIX } from '#repository/layout';
import { waitingForTurn } from '#repository/leases/wait-turn';
import { ObjectLock } from '#repository/object-lock/object-lock';
import { requireDescription } from '#repository/lost-repository';
import { Repository } from '#repository/repository';
import { assertFitForMirror } from '#storage/exclusive-create';
import {
  canReadPast,
  capabilitiesAt,
  formatLocation,
  locationsAbove,
  type StoreLocation,
} from '#storage/location';
import type { ObjectStore } from '#storage/object-store';
import { openStore } from '#storage/open-store';

import type { Operation } from '../operation.js';
import { raiseFormat, withNeeds } from '../upgrade/upgrade.js';

export interface MirrorPlace {
  readonly address: string;
  /** The mirror's own, if it has another key than the source. */
  readonly passphrase?: string;
  readonly lockDays?: number;
  /** It was there before, so its absence is a fault and no reason to make it. */
  readonly hasExisted?: boolean;
  /** Nothing in it is to be changed. */
  readonly isDry?: boolean;
}

/** Opens a mirror's first generation, and gives it its source's format and features. Undefined when it has yet to be made. */
export async function openMirror(
  op: Operation,
  store: ObjectStore,
  place: MirrorPlace,
): Promise<Repository | undefined> {
  const mirror = await unlockMirror(op, store, place);
  const needs = op.repository.description!;
  if (!mirror || withNeeds(mirror.description!, needs) === mirror.description) return mirror;

  // It comes before any object, since an older reader of the mirror would misread what follows.
  const raised = place.isDry
    ? mirror
    : await waitingForTurn(() => raiseFormat(mirror, needs), op.signal);
  const verb = place.isDry ? 'would get' : 'now has';
  op.log('info', `"${mirror.address}" ${verb} ${describeNeeds(needs)}, like its source`);
  return raised;
}

/** With as much of a key as there is. */
async function unlockMirror(
  { repository: { root: from } }: Operation,
  store: ObjectStore,
  { passphrase }: MirrorPlace,
): Promise<Repository | undefined> {
  await assertApart(from.store.location, store.location);
  if (passphrase !== undefined && from.isSealed) {
    throw new PgmusterError(
      'PASSPHRASE_REQUIRED',
      'a copy under another key needs both passphrases',
      {
        hint: "Give the first repository's with --passphrase-file, or PGMUSTER_PASSPHRASE.",
      },
    );
  }

  const found = await describe(store);
  if (!found) return undefined;
  const source = { ...from.description!, store: from.store };
  assertSameCluster(source, found);

  const { cluster, encryption } = found;
  const path = formatLocation(store.location);
  if (passphrase !== undefined && encryption) {
    const cipher = await unwrapKey(encryption, passphrase, keyContext(cluster));
    if (cipher) return Repository.described(store, found, cipher);
    throw new PgmusterError('WRONG_PASSPHRASE', `the new passphrase does not open "${path}"`, {
      facts: { path },
      hint: 'Nothing was changed. A copy under a new key needs a new or empty place.',
    });
  }
  if (passphrase === undefined && (await haveSameKey(source, found))) {
    return Repository.described(store, found, from.cipher, from.isSealed);
  }

  throw encryption
    ? new PgmusterError(
        'PASSPHRASE_REQUIRED',
        `"${path}" does not have the key of "${from.address}"`,
        {
          facts: { path },
          hint: "Give the mirror's passphrase with --new-passphrase-file, or PGMUSTER_NEW_PASSPHRASE. If it once had, one of the two has been replaced.",
        },
      )
    : new PgmusterError('INVALID_SETTINGS', `"${path}" is not encrypted`, {
        facts: { path },
        hint: 'An encrypted copy needs a new or empty place.',
      });
}

/** Makes an empty repository of the same cluster. Without a passphrase it gets the source's key, still wrapped. */
export async function createMirror(
  op: Operation,
  store: ObjectStore,
  place: MirrorPlace,
): Promise<Repository> {
  const { cluster, description, directory: source } = op.repository.root;
  const { passphrase, lockDays } = place;
  const path = formatLocation(store.location);
  if (place.hasExisted) {
    throw new PgmusterError('REPOSITORY_NOT_FOUND', `the mirror in "${path}" is gone`, {
      facts: { path },
      hint: 'Check its mount. If it is lost, make it anew with "pgmuster mirror" on that host.',
    });
  }
  await assertInNoRepository(store.location);
  const { directory } = store.capabilities;
  if (lockDays !== undefined) await new ObjectLock(store).use(lockDays);
  if (directory !== undefined) {
    const parent = await ifExists(stat(dirname(directory)));
    if (!parent) {
      throw new PgmusterError(
        'REPOSITORY_NOT_FOUND',
        `the directory "${dirname(directory)}" does not exist`,
        {
          facts: { path },
          hint: 'Check the path, and its mount. Only the last directory of a new mirror is made.',
        },
      );
    }
    await makeDirectory(directory, 0o700, handOverTo(source ? await stat(source) : parent));
  }

  // Without conditional puts, a run that was making the mirror may have left its lease.
  const found = (await store.children('')).find(
    (name) => !name.startsWith('.') && `${name}/` !== LEASES_PREFIX,
  );
  if (found === undefined) {
    await assertFitForMirror(store);
    const encryption =
      passphrase === undefined
        ? description!.encryption
        : await wrapKey(newCipher(), passphrase, keyContext(cluster));
    const first = withNeeds(newDescription(1, cluster, encryption), description!);
    if (await writeDescription(store, first)) {
      op.log('info', `made a repository in "${path}"`);
    }
  }

  // Another run may have been first.
  const mirror = await openMirror(op, store, place);
  if (mirror) return mirror;
  throw new PgmusterError('REPOSITORY_NOT_EMPTY', `"${path}" is not empty, and is no repository`, {
    facts: { path, found },
    hint: `Choose a new or empty place. A mirror that has only lost its ${DESCRIPTION_KEYS[0]} gets it back from the first repository.`,
  });
}

/** A mirror that somebody has hidden must not be begun again as if nothing had happened. */
async function describe(store: ObjectStore): Promise<Described | undefined> {
  try {
    return { ...(await requireDescription(store)), store };
  } catch (error) {
    const isNew =
      hasCode(error, 'REPOSITORY_NOT_FOUND') && !error.facts.hasVersions && !error.facts.status;
    if (isNew) return undefined;
    throw error;
  }
}

async function assertApart(from: StoreLocation, to: StoreLocation): Promise<void> {
  const [a, b] = await Promise.all([placeOf(from), placeOf(to)]);
  const isPast = canReadPast(to) && to.asOf !== undefined;
  if (!isPast && !a.startsWith(b) && !b.startsWith(a)) return;
  throw new PgmusterError(
    'INVALID_ARGUMENT',
    isPast ? "a bucket's past cannot be written to" : 'a mirror must lie apart from its repository',
    { facts: { path: formatLocation(to) }, hint: 'Give it another directory, bucket or prefix.' },
  );
}

/** That repository's owner could delete it with their own. A folder that cannot be read is taken to be none. */
async function assertInNoRepository(location: StoreLocation): Promise<void> {
  for (const above of locationsAbove(location)) {
    if (!(await readDescription(openStore(above)).catch(() => undefined))) continue;
    const path = formatLocation(location);
    const other = formatLocation(above);
    throw new PgmusterError('INVALID_ARGUMENT', `"${path}" lies in the repository "${other}"`, {
      facts: { path, other },
      hint: 'Give the mirror a directory or a prefix beside it.',
    });
  }
}

async function placeOf(location: StoreLocation): Promise<string> {
  const { directory } = capabilitiesAt(location);
  if (directory !== undefined) return `${await resolveLinks(directory)}/`;
  const [path, query] = formatLocation(location).split('?');
  const options = new URLSearchParams(query);
  return `${options.get('endpoint')} ${options.get('account')} ${path}/`;
}
