import { PgmusterError } from '#common/errors';

export interface Account {
  readonly account?: string;
  readonly endpoint?: string;
}

/** At most one of the two is used, the key first. */
export interface Secret {
  readonly key?: string;
  readonly sas?: string;
}

export const PUBLIC_SUFFIX = 'core.windows.net';

export function isConnectionString(text: string): boolean {
  return /(^|;)\s*(AccountKey|SharedAccessSignature)=/i.test(text);
}

/** Reads `AccountName=…;AccountKey=…`. The SDK's own reader is no help before the SDK is loaded. */
export function parseConnectionString(text: string): Account & Secret {
  if (!isConnectionString(text)) {
    throw new PgmusterError('INVALID_SETTINGS', 'the Azure connection string has no key or SAS', {
      hint: 'AZURE_STORAGE_CONNECTION_STRING needs AccountKey or SharedAccessSignature. Unset it to use other credentials.',
    });
  }

  const field = (name: string): string | undefined =>
    new RegExp(`(?:^|;)\\s*${name}=([^;]*)`, 'i').exec(text)?.[1]?.trim() || undefined;
  const account = field('AccountName');
  const protocol = field('DefaultEndpointsProtocol') ?? 'https';
  const suffix = field('EndpointSuffix') ?? PUBLIC_SUFFIX;
  const isElsewhere = account && (suffix !== PUBLIC_SUFFIX || protocol !== 'https');
  return {
    account,
    endpoint:
      field('BlobEndpoint') ??
      (isElsewhere ? `${protocol}://${account}.blob.${suffix}` : undefined),
    key: field('AccountKey'),
    sas: field('SharedAccessSignature'),
  };
}
