import { isAbsolute, normalize } from 'node:path';

export interface DirectoryLocation {
  readonly kind: 'directory';
  readonly path: string;
}

export interface S3Location {
  readonly kind: 's3';
  readonly bucket: string;
  /** Empty, or ending in "/". */
  readonly prefix: string;
  readonly endpoint?: string;
  readonly region?: string;
  readonly addressing?: 'path' | 'virtual';
}

/** Where a store is, as plain data: each worker thread opens its own. */
export type StoreLocation = DirectoryLocation | S3Location;

const S3_ADDRESS = /^s3:\/\/([A-Za-z0-9][\w.-]{1,254})(?:\/([^?\p{Cc}]*))?(?:\?(.*))?$/u;

const S3_OPTIONS: Readonly<Record<string, RegExp>> = {
  // No user name or password: the address is printed, and written into PostgreSQL's settings.
  endpoint: /^https?:\/\/([\w.-]+|\[[\da-f:]+\])(:\d{1,5})?(\/[\w./-]*)?$/i,
  region: /^[a-z\d]([a-z\d-]*[a-z\d])?$/i,
  addressing: /^(path|virtual)$/,
};

/** Reads an absolute path, or `s3://BUCKET/PREFIX?endpoint=URL&region=NAME&addressing=STYLE`. */
export function parseLocation(address: string): StoreLocation | undefined {
  if (isAbsolute(address) && !address.includes('\0')) {
    return { kind: 'directory', path: normalize(address).replace(/(.)\/$/, '$1') };
  }

  const [, bucket, path = '', query = ''] = S3_ADDRESS.exec(address) ?? [];
  const folders = path.split('/').filter((name) => name !== '');
  const options = [...new URLSearchParams(query)];
  const isSound =
    folders.every((name) => name !== '.' && name !== '..') &&
    options.every(
      ([name, text]) => Object.hasOwn(S3_OPTIONS, name) && S3_OPTIONS[name]!.test(text),
    );
  if (bucket === undefined || !isSound) return undefined;

  const prefix = folders.map((name) => `${name}/`).join('');
  return { ...Object.fromEntries(options), kind: 's3', bucket, prefix };
}

/** The address that `parseLocation` reads back. */
export function formatLocation(location: StoreLocation): string {
  if (location.kind === 'directory') return location.path;

  const { bucket, prefix, endpoint, region, addressing } = location;
  const query = Object.entries({ endpoint, region, addressing })
    .filter(([, text]) => text !== undefined)
    .map(([name, text]) => `${name}=${text}`)
    .join('&');
  return `s3://${bucket}/${prefix}`.slice(0, -1) + (query && `?${query}`);
}

/** Adds what the AWS variables say, so that the address means the same to a process without them. */
export function withAwsVariables(location: StoreLocation, env: NodeJS.ProcessEnv): StoreLocation {
  if (location.kind === 'directory') return location;
  return {
    ...location,
    endpoint: location.endpoint ?? (env.AWS_ENDPOINT_URL_S3 || env.AWS_ENDPOINT_URL || undefined),
    region: location.region ?? (env.AWS_REGION || env.AWS_DEFAULT_REGION || undefined),
  };
}

/** Undefined when the store is not on this host's file system. */
export function directoryOf(location: StoreLocation): string | undefined {
  return location.kind === 'directory' ? location.path : undefined;
}
