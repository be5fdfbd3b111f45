import { PgmusterError } from '#common/errors';

import { AzureStore } from './azure/azure-store.js';
import { DirectoryStore } from './directory/directory-store.js';
import type { Locations } from './drivers.js';
import { parseLocation, withVariables, type StoreLocation } from './location.js';
import type { ObjectStore, PagedStore } from './object-store.js';
import { Outage, type Patience } from './outage.js';
import type { RateLimit } from './rate-limit.js';
import { RemoteStore } from './remote/remote-store.js';
import { DEFAULT_POLICY, type RetryPolicy } from './retry.js';
import { RetryingStore } from './retrying-store.js';
import { S3Store } from './s3/s3-store.js';
import { throttled } from './throttled-store.js';

interface Opening {
  /** Puts the rate limit around a store. */
  readonly limited: (store: ObjectStore) => ObjectStore;
  readonly patience: Patience | undefined;
}

/** It is apart from the table in `drivers.ts`, so that reading an address loads no driver. */
const OPENERS: {
  readonly [Kind in keyof Locations]: (location: Locations[Kind], how: Opening) => ObjectStore;
} = {
  directory: ({ path }, { limited }) => limited(new RetryingStore(new DirectoryStore(path))),
  s3: (location, how) => openRemote((policy) => new S3Store(location, policy), how),
  azure: (location, how) => openRemote((policy) => new AzureStore(location, policy), how),
};

/** With `patience`, a bucket's calls wait out an outage. */
export function openStore<Kind extends keyof Locations>(
  location: Locations[Kind] & { kind: Kind },
  limit?: RateLimit,
  patience?: Patience,
): ObjectStore {
  const limited = (store: ObjectStore): ObjectStore => (limit ? throttled(store, limit) : store);
  return OPENERS[location.kind](location, { limited, patience });
}

function openRemote(
  openDriver: (policy: RetryPolicy) => PagedStore,
  { limited, patience }: Opening,
): ObjectStore {
  const policy = { ...DEFAULT_POLICY, outage: new Outage(patience) };
  const driver = openDriver(policy);
  return new RemoteStore(limited(new RetryingStore(driver, policy)), driver, policy.outage);
}

/** Where an address such as BACKUP_PATH leads. */
export function locationAt(address: string): StoreLocation {
  const location = parseLocation(address);
  if (location) return withVariables(location, process.env);

  throw new PgmusterError('INVALID_ARGUMENT', 'that is not the address of a repository', {
    hint: 'Give an absolute path, s3://BUCKET/PREFIX or azure://CONTAINER/PREFIX.',
  });
}
