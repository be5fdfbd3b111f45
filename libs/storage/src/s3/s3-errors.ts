import { PgmusterError, messageOf } from '#common/errors';

import { CHECK_THE_STORE, incompleteReply, isProxyRefusal, isRefusal } from '../remote/failures.js';
import { actionsOf } from './actions.js';
import { formatS3Address, type S3Location } from './s3-location.js';

interface SdkError {
  readonly name?: string;
  readonly code?: string;
  readonly $metadata?: { readonly httpStatusCode?: number };
}

/** Replies below 500 that are worth another try. */
const PASSING =
  /^(SlowDown|Throttl|RequestTimeout|RequestTimeTooSkewed|ConditionalRequestConflict|OperationAborted|IncompleteBody|BadDigest|XAmzContentSHA256Mismatch)/;
const REFUSED_CREDENTIALS = /^(ExpiredToken|InvalidToken(Id)?|TokenRefreshRequired)$/;
const UNTRUSTED = /CERT|^ERR_TLS|^UNABLE_TO_(GET|VERIFY)|WRONG_VERSION_NUMBER/;

/** Whether other credentials might do. */
export function isAboutCredentials(error: unknown): boolean {
  const { name = '' } = error as SdkError;
  const status = statusOf(error);
  return (
    !PASSING.test(name) && (status === 401 || status === 403 || REFUSED_CREDENTIALS.test(name))
  );
}

/** Whether the store does not know the call, or something in it. Stores say that with one of three statuses. */
export function isNotOffered(error: unknown): boolean {
  const { name = '' } = error as SdkError;
  return (
    [400, 405, 501].includes(statusOf(error) ?? 0) &&
    !PASSING.test(name) &&
    !isAboutCredentials(error)
  );
}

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

/** A proxy's address may have a password in it. */
export function withoutLogins(message: string): string {
  return message.replace(/\/\/[^/\s]*@/g, '//').replace(/\.$/, '');
}

/** What is a mistake in the settings at the first request may be an outage once the store `hasWorked`. */
export function explainS3(
  error: unknown,
  location: S3Location,
  key: string,
  hasWorked: boolean,
): PgmusterError {
  if (error instanceof PgmusterError) return error;

  const { name = 'Error', code } = error as SdkError;
  const status = statusOf(error);
  const path = formatS3Address(location);
  const message = `S3: ${withoutLogins(messageOf(error))}`;
  // Not the error itself: the SDK's holds the signed request, and --debug prints causes.
  const facts = { path, object: key || undefined, status, reason: code ?? name };

  if (name === 'NoSuchBucket' || name === 'InvalidBucketName') {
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
      hint: `A lifecycle rule has moved it to an archive storage class. Have S3 restore the objects under the prefix${location.asOf ? ', old versions too' : ''}, then try again.`,
    });
  }
  if (status === 507 || /Quota|StorageFull/.test(name)) {
    return new PgmusterError('DISK_FULL', message, {
      facts,
      hint: "Free some of the store's space, or raise the bucket's quota.",
    });
  }
  if (status === 501 || name === 'NotImplemented') {
    return new PgmusterError('UNSUPPORTED_STORAGE', message, {
      facts,
      hint: `The store must have multipart uploads${location.kmsKey ? ' and a KMS for kmsKey' : ''}.${location.singleWriter ? '' : ' It must have conditional writes too, unless it is a mirror with singleWriter=true in its address.'}`,
    });
  }
  if (
    status === 301 ||
    name === 'AuthorizationHeaderMalformed' ||
    name === 'EndpointError' ||
    /^(Region is|Invalid)/.test(status ? '' : messageOf(error))
  ) {
    return new PgmusterError('INVALID_SETTINGS', message, {
      facts,
      hint: 'Give the region and the endpoint of the bucket: s3://BUCKET/PREFIX?region=NAME&endpoint=URL.',
    });
  }
  if (UNTRUSTED.test(code ?? '') || (code === 'ENOTFOUND' && !hasWorked) || isProxyRefusal(error)) {
    return new PgmusterError('INVALID_SETTINGS', message, {
      facts,
      hint: 'Check the endpoint, HTTPS_PROXY and NO_PROXY. caFile in the address, or AWS_CA_BUNDLE, names a private certificate authority.',
    });
  }
  if (/^(KMS[.:]|InvalidStorageClass)/i.test(name) && !/Throttl|Unavailable|Internal/.test(name)) {
    return new PgmusterError('INVALID_SETTINGS', message, {
      facts,
      hint: "Check kmsKey and storageClass in the repository's address, and that these credentials may use the key.",
    });
  }
  if (isAboutCredentials(error)) {
    const whose = location.profile ? `the profile "${location.profile}"` : 'this user';
    const actions = name === 'AccessDenied' ? actionsOf(error) : undefined;
    const kms =
      location.kmsKey || /\bkms:/.test(message)
        ? ' Its KMS key needs kms:Decrypt and kms:GenerateDataKey.'
        : '';
    return new PgmusterError('PERMISSION_DENIED', message, {
      facts,
      hint: `Check the AWS credentials of ${whose}${actions ? `: this request needs ${actions}` : ', and that they may list, read, write and delete under the prefix'}.${kms}`,
    });
  }

  return new PgmusterError(
    isRefusal(status) && !PASSING.test(name) ? 'IO_ERROR' : 'STORAGE_UNAVAILABLE',
    message,
    {
      facts,
      hint: CHECK_THE_STORE,
    },
  );
}

/** The SDK reads an empty or foreign 200 as a listing of nothing. */
export function assertListing<Page extends { IsTruncated?: boolean }>(page: Page): Page {
  if (page.IsTruncated === undefined) throw incompleteReply('is not a listing');
  return page;
}
