import { PgmusterError, messageOf } from '#common/errors';

import { formatLocation, type S3Location } from '../location.js';

interface SdkError {
  readonly name?: string;
  readonly code?: string;
  readonly $metadata?: { readonly httpStatusCode?: number };
}

/** Replies below 500 that are worth another try. */
const PASSING =
  /^(SlowDown|Throttl|RequestTimeout|RequestTimeTooSkewed|ConditionalRequestConflict|OperationAborted|IncompleteBody|BadDigest|XAmzContentSHA256Mismatch)/;
const REFUSED_CREDENTIALS = /^(CredentialsProviderError|ExpiredToken|InvalidToken)$/;

export function statusOf(error: unknown): number | undefined {
  return (error as SdkError).$metadata?.httpStatusCode;
}

/** For `catch`: turns one of S3's named errors into undefined. */
export function ignoring(...names: string[]): (error: unknown) => undefined {
  return (error) => {
    if (names.includes((error as SdkError).name ?? '')) return undefined;
    throw error;
  };
}

/** A reply that claims success and lacks what success comes with. */
export function incompleteReply(problem: string): Error {
  return new Error(`the reply ${problem}`);
}

export function explainS3(error: unknown, location: S3Location, key: string): PgmusterError {
  if (error instanceof PgmusterError) return error;

  const { name = 'Error', code } = error as SdkError;
  const status = statusOf(error);
  const path = formatLocation(location);
  const message = `S3: ${messageOf(error)}`;
  // Not the error itself: the SDK's holds the signed request, and --debug prints causes.
  const facts = { path, object: key || undefined, status, reason: code ?? name };

  if (name === 'NoSuchBucket') {
    return new PgmusterError(
      'REPOSITORY_NOT_FOUND',
      `the bucket "${location.bucket}" does not exist`,
      {
        facts,
        hint: 'Check the address and the endpoint. pgmuster does not create buckets.',
      },
    );
  }
  if (name === 'InvalidObjectState') {
    return new PgmusterError('IO_ERROR', message, {
      facts,
      hint: 'A lifecycle rule has moved it to an archive storage class. Have S3 restore the objects under the prefix, then try again.',
    });
  }
  if (status === 507 || /Quota|StorageFull/.test(name)) {
    return new PgmusterError('DISK_FULL', message, {
      facts,
      hint: "Free some of the store's space, or raise the bucket's quota.",
    });
  }
  if (status === 501) {
    return new PgmusterError('UNSUPPORTED_STORAGE', message, {
      facts,
      hint: 'The store must have conditional writes, multipart uploads and batch deletes.',
    });
  }
  if (
    status === 301 ||
    name === 'AuthorizationHeaderMalformed' ||
    /^(Region is|Invalid)/.test(status ? '' : messageOf(error))
  ) {
    return new PgmusterError('INVALID_SETTINGS', message, {
      facts,
      hint: 'Give the region and the endpoint of the bucket: s3://BUCKET/PREFIX?region=NAME&endpoint=URL.',
    });
  }
  if (!PASSING.test(name) && (status === 401 || status === 403 || REFUSED_CREDENTIALS.test(name))) {
    return new PgmusterError('PERMISSION_DENIED', message, {
      facts,
      hint: 'Check the AWS credentials of this user, and that they may list, read, write and delete under the prefix.',
    });
  }

  const isRefusal =
    status !== undefined && status >= 300 && status < 500 && status !== 408 && status !== 429;
  return new PgmusterError(
    isRefusal && !PASSING.test(name) ? 'IO_ERROR' : 'STORAGE_UNAVAILABLE',
    message,
    {
      facts,
      hint: 'Check that the store can be reached from this host and is healthy, then try again.',
    },
  );
}
