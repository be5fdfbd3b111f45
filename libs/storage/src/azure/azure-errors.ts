import type { ErrorCode } from '#common/error-codes';
import { PgmusterError, messageOf } from '#common/errors';

import { CHECK_THE_STORE, incompleteReply, isProxyRefusal, isRefusal } from '../remote/failures.js';
import { formatAzureAddress, type AzureLocation } from './azure-location.js';

interface SdkError {
  readonly code?: string;
  readonly statusCode?: number;
  readonly response?: { readonly headers: { get(name: string): string | undefined } };
}

/** The host's identity has given no token. */
export class NoToken extends Error {
  constructor(
    reason: string,
    readonly isServiceBusy: boolean,
  ) {
    super(`there is no key or SAS, and no token for the host's identity: ${reason}`);
  }
}

/** Replies below 500 that are worth another try. */
const TRANSIENT = /^(Md5Mismatch|OperationTimedOut|ServerBusy)$/;
const UNTRUSTED = /CERT|^ERR_TLS|^UNABLE_TO_(GET|VERIFY)|WRONG_VERSION_NUMBER|^EPROTO$/;

/** The refusals that have a remedy of their own, by Azure's name for them. */
const REFUSALS: ReadonlyArray<readonly [RegExp, ErrorCode, string]> = [
  [
    /^Container(NotFound|BeingDeleted)$/,
    'REPOSITORY_NOT_FOUND',
    'Check the container and the account in the address. pgmuster does not create containers.',
  ],
  [
    /^Blob(Archived|BeingRehydrated)$/,
    'IO_ERROR',
    'A lifecycle rule has moved it to the archive tier. Rehydrate the blobs under the prefix, then try again.',
  ],
  [
    /^BlobImmutable/,
    'PERMISSION_DENIED',
    'pgmuster replaces and deletes blobs. Use a container without an immutability policy or a legal hold.',
  ],
  [
    /^(SnapshotsPresent|LeaseIdMissing)$/,
    'IO_ERROR',
    'Another program has a snapshot of this blob, or a lease on it. Remove that, then try again.',
  ],
  [
    /^InvalidBlockList$/,
    'IO_ERROR',
    'Another process has written or deleted this blob meanwhile, which discards the blocks of this upload. Try again.',
  ],
  [
    /^AccountRequiresHttps$/,
    'INVALID_SETTINGS',
    'The account takes only https. Change the endpoint.',
  ],
  [
    /^(AuthenticationFailed|InvalidAuthenticationInfo)$/,
    'PERMISSION_DENIED',
    "Check that the key or SAS is this account's, that the SAS has not expired, and that this host's clock is right.",
  ],
];

/** Azure's name for what went wrong. A gateway's reply has none. */
function reasonOf(error: unknown): string | undefined {
  return (error as SdkError).response?.headers.get('x-ms-error-code');
}

/** Whether other credentials might do. */
export function isAboutCredentials(error: unknown): boolean {
  const { statusCode, response } = error as SdkError;
  const isDenied = response !== undefined && (statusCode === 401 || statusCode === 403);
  return isDenied || reasonOf(error) === 'InvalidAuthenticationInfo';
}

/** For `catch`: turns one of Azure's named errors into undefined. */
export function ignoring(...reasons: string[]): (error: unknown) => undefined {
  return (error) => {
    if (reasons.includes(reasonOf(error) ?? '')) return undefined;
    throw error;
  };
}

/** Only an ETag says that a blob is stored. */
export function assertStored({ etag }: { etag?: string }): void {
  if (!etag) throw incompleteReply('has no ETag');
}

/** What is a mistake in the settings at the first request may be an outage once the store `hasWorked`. */
export function explainAzure(
  error: unknown,
  location: AzureLocation,
  key: string,
  hasWorked: boolean,
): PgmusterError {
  if (error instanceof PgmusterError) return error;

  const [code, hint] = remedyFor(error, hasWorked);
  const { statusCode: status, code: errno, response } = error as SdkError;
  // Not the error itself: the SDK's holds the signed request, and --debug prints causes.
  const facts = {
    path: formatAzureAddress(location),
    object: key || undefined,
    status,
    reason: response ? reasonOf(error) : errno,
  };
  const message =
    reasonOf(error) === 'ContainerNotFound'
      ? `the container "${location.container}" does not exist`
      : `Azure: ${describe(error)}`;
  return new PgmusterError(code, message, { facts, hint });
}

function remedyFor(error: unknown, hasWorked: boolean): readonly [ErrorCode, string] {
  const { code = '', statusCode: status = 0 } = error as SdkError;
  const reason = reasonOf(error) ?? '';
  const known = REFUSALS.find(([pattern]) => pattern.test(reason));
  if (known) return [known[1], known[2]];

  if (error instanceof NoToken) {
    return [
      hasWorked || error.isServiceBusy ? 'STORAGE_UNAVAILABLE' : 'PERMISSION_DENIED',
      'Name a file with a key or a SAS in AZURE_STORAGE_CREDENTIALS_FILE, or give this host a managed identity. AZURE_CLIENT_ID chooses among several.',
    ];
  }
  if (isAboutCredentials(error)) {
    return [
      'PERMISSION_DENIED',
      'A SAS needs the permissions read, write, delete and list, and an identity the role "Storage Blob Data Contributor". Check also that the account\'s firewall lets this host in.',
    ];
  }
  if (UNTRUSTED.test(code) || (code === 'ENOTFOUND' && !hasWorked) || isProxyRefusal(error)) {
    return [
      'INVALID_SETTINGS',
      'Check the account, the endpoint, HTTPS_PROXY and NO_PROXY. caFile in the address names a private certificate authority.',
    ];
  }

  return [
    isRefusal(status) && !TRANSIENT.test(reason) ? 'IO_ERROR' : 'STORAGE_UNAVAILABLE',
    CHECK_THE_STORE,
  ];
}

/** Of a reply, only Azure's own first line is repeated: a gateway's page may quote the URL with its SAS. */
function describe(error: unknown): string {
  const { statusCode, response } = error as SdkError;
  const reason = reasonOf(error);
  if (response && !reason) return `a reply with the status ${statusCode} is not the blob service's`;

  const line = messageOf(error)
    .split('\n')[0]!
    .replace(/\bsig(=|%3D)[^\s&"<]*/gi, 'sig=…')
    .replace(/\/\/[^/\s]*@/g, '//');
  return [reason, line].filter(Boolean).join(': ');
}
