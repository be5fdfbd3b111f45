import { readFileSync } from 'node:fs';

import type { S3 } from '@aws-sdk/client-s3';

import { PgmusterError, hasErrno, messageOf } from '#common/errors';

import { isRefusal } from '../remote/failures.js';
import { statusOf, withoutLogins } from './s3-errors.js';
import { formatS3Address, type S3Location } from './s3-location.js';

/** STS's replies below 500 that are worth another try. */
const PASSING = /^(Throttl|RequestLimitExceeded|IDPCommunicationError)/;

/** The SDK could not get credentials, so the bucket has not been asked. */
export class NoCredentials extends Error {
  constructor(cause: unknown) {
    super(messageOf(cause), { cause });
  }
}

/** The credentials of each failed request. Its client may have fetched others by the time that anybody asks. */
const sentWith = new WeakMap<object, string>();

/** Gets the credentials first, so that a failure to get them is not taken for the bucket's answer. */
export async function signed<T>(s3: S3, request: () => Promise<T>): Promise<T> {
  const credentials = await credentialsOf(s3);
  try {
    return await request();
  } catch (error) {
    if (error instanceof Object) sentWith.set(error, credentials);
    throw error;
  }
}

/** Whether a new client has other credentials than those that met this refusal. */
export async function hasOtherCredentials(fresh: S3, refusal: unknown): Promise<boolean> {
  return (await credentialsOf(fresh)) !== sentWith.get(refusal as object);
}

/** The SDK keeps them until they are about to expire. They are joined, to be compared. */
async function credentialsOf(s3: S3): Promise<string> {
  try {
    const { accessKeyId, secretAccessKey, sessionToken } = await s3.config.credentials();
    return [accessKeyId, secretAccessKey, sessionToken].join();
  } catch (cause) {
    throw new NoCredentials(cause);
  }
}

/** A service that hands credentials out is waited for, as the store is. A refusal or a missing file is not. */
export function explainNoCredentials(
  { cause }: NoCredentials,
  location: S3Location,
  hasWorked: boolean,
): PgmusterError {
  const { name = 'Error', code } = cause as { name?: string; code?: string };
  const status = statusOf(cause);
  const facts = { path: formatS3Address(location), status, reason: code ?? name };
  const problem = withoutLogins(messageOf(cause));

  // The SDK says only that no source had any, also when a service has failed to answer.
  const isAway = name.endsWith('ProviderError')
    ? hasWorked || hasCredentialsService(process.env)
    : !isLasting(cause, hasWorked) && (!isRefusal(status) || PASSING.test(name));
  if (isAway) {
    return new PgmusterError(
      'STORAGE_UNAVAILABLE',
      `S3: the credentials service gives no credentials: ${problem}`,
      {
        facts,
        hint: 'Check that this host or container has a role, and reaches STS or its metadata service. --storage-timeout says how long backups, restores and validations wait for it.',
      },
    );
  }
  const whose = location.profile ? `the profile "${location.profile}"` : 'this user';
  return new PgmusterError('PERMISSION_DENIED', `S3: ${problem}`, {
    facts,
    hint: name.endsWith('ProviderError')
      ? `Check the AWS credentials of ${whose}: none were found in the variables or the shared files.`
      : `Check the AWS credentials of ${whose}: the role, its trust policy, the token file and AWS_ENDPOINT_URL_STS.`,
  });
}

/** A token file that cannot be read, an untrusted certificate, or a host's name that was never found. */
function isLasting(cause: unknown, hasWorked: boolean): boolean {
  const { code = '' } = cause as { code?: string };
  return (
    hasErrno(cause, 'ENOENT', 'EACCES', 'EISDIR') ||
    /CERT|^ERR_TLS|^UNABLE_TO_|^ERR_INVALID_URL/.test(code) ||
    (code === 'ENOTFOUND' && !hasWorked)
  );
}

/** Whether a container's or an instance's service is there to be asked. Elsewhere, no credentials are a mistake. */
export function hasCredentialsService(
  env: NodeJS.ProcessEnv,
  vendor: () => string = machineVendor,
): boolean {
  if (env.AWS_CONTAINER_CREDENTIALS_FULL_URI || env.AWS_CONTAINER_CREDENTIALS_RELATIVE_URI) {
    return true;
  }
  if (env.AWS_EC2_METADATA_DISABLED && env.AWS_EC2_METADATA_DISABLED !== 'false') return false;
  return Boolean(env.AWS_EC2_METADATA_SERVICE_ENDPOINT) || vendor() === 'Amazon EC2';
}

function machineVendor(): string {
  try {
    return readFileSync('/sys/class/dmi/id/sys_vendor', 'utf8').trim();
  } catch {
    return '';
  }
}
