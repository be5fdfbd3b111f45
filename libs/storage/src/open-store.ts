import { PgmusterError } from '#common/errors';

import { DirectoryStore } from './directory-store.js';
import { formatLocation, parseLocation, withAwsVariables, type StoreLocation } from './location.js';
import type { ObjectStore } from './object-store.js';
import type { RateLimit } from './rate-limit.js';
import { RetryingStore } from './retrying-store.js';
import { S3Store } from './s3/s3-store.js';
import { throttled } from './throttled-store.js';

export function openStore(location: StoreLocation, limit?: RateLimit): ObjectStore {
  const store = new RetryingStore(
    location.kind === 's3' ? new S3Store(location) : new DirectoryStore(location.path),
  );
  return limit ? throttled(store, limit) : store;
}

/** Where an address such as BACKUP_PATH leads. */
export function locationAt(address: string): StoreLocation {
  const location = parseLocation(address);
  if (location) {
    const completed = withAwsVariables(location, process.env);
    if (parseLocation(formatLocation(completed))) return completed;

    throw new PgmusterError(
      'INVALID_SETTINGS',
      'an AWS variable holds no plain endpoint or region',
      {
        hint: 'Check AWS_ENDPOINT_URL_S3, AWS_ENDPOINT_URL and AWS_REGION. An endpoint has no user name or password.',
      },
    );
  }

  throw new PgmusterError('INVALID_ARGUMENT', 'that is not the address of a repository', {
    hint: 'Give an absolute path, or s3://BUCKET/PREFIX.',
  });
}
