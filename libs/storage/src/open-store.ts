import { PgmusterError } from '#common/errors';

import { AzureStore } from './azure/azure-store.js';
import { DirectoryStore } from './directory/directory-store.js';
import { parseLocation, withVariables, type StoreLocation } from './location.js';
import type { ObjectStore } from './object-store.js';
import { Outage, type Patience } from './outage.js';
import type { RateLimit } from './rate-limit.js';
import { RemoteStore } from './remote/remote-store.js';
import { DEFAULT_POLICY } from './retry.js';
import { RetryingStore } from './retrying-store.js';
import { S3Store } from './s3/s3-store.js';
import { throttled } from './throttled-store.js';

/** With `patience`, a bucket's calls wait out an outage. */
export function openStore(
  location: StoreLocation,
  limit?: RateLimit,
  patience?: Patience,
): ObjectStore {
  const limited = (store: ObjectStore): ObjectStore => (limit ? throttled(store, limit) : store);
  if (location.kind === 'directory') {
    return limited(new RetryingStore(new DirectoryStore(location.path)));
  }

  const policy = { ...DEFAULT_POLICY, outage: new Outage(patience) };
  const driver =
    location.kind === 'azure' ? new AzureStore(location, policy) : new S3Store(location, policy);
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
