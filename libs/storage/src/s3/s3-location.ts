import { resolve } from 'node:path';

import { PgmusterError } from '#common/errors';

import {
  ABSOLUTE_PATH,
  ENDPOINT,
  formatAddress,
  parseOptions,
  type AddressOptions,
} from '../remote/address.js';
import { networkVariables } from '../remote/network-variables.js';

export interface S3Location {
  readonly kind: 's3';
  readonly bucket: string;
  /** Empty, or ending in "/". */
  readonly prefix: string;
  readonly endpoint?: string;
  readonly region?: string;
  readonly addressing?: 'path' | 'virtual';
  /** A PEM file with the store's certificate authority. */
  readonly caFile?: string;
  /** The store encrypts new objects with this key of its KMS. */
  readonly kmsKey?: string;
  readonly storageClass?: string;
  /** The section of the AWS files that has this bucket's credentials. */
  readonly profile?: string;
  /** The store has no conditional puts, and holds a mirror that one repository feeds. */
  readonly singleWriter?: 'true';
  /** The bucket is read as it was then. */
  readonly asOf?: string;
}

const S3_ADDRESS = /^s3:\/\/([A-Za-z0-9][\w.-]{1,254})(?:\/([^?\p{Cc}]*))?(?:\?(.*))?$/u;

const S3_OPTIONS: AddressOptions = {
  endpoint: ENDPOINT,
  region: /^[a-z\d]([a-z\d-]*[a-z\d])?$/i,
  addressing: /^(path|virtual)$/,
  caFile: ABSOLUTE_PATH,
  kmsKey: /^[\w:/.-]{1,2048}$/,
  // An object in an archive class cannot be read until it has been thawed, for hours.
  storageClass: /^(?!(GLACIER|DEEP_ARCHIVE)$)[A-Z][A-Z_\d]{0,63}$/,
  profile: /^[\w.@-]{1,128}$/,
  singleWriter: /^true$/,
  asOf: /^\d{4}-(0[1-9]|1[0-2])-(0[1-9]|[12]\d|3[01])T([01]\d|2[0-3])(:[0-5]\d){2}(\.\d{3})?Z$/,
};

/** Reads `s3://BUCKET/PREFIX?OPTION=VALUE&…`. */
export function parseS3Address(address: string): S3Location | undefined {
  const [, bucket, path = '', query = ''] = S3_ADDRESS.exec(address) ?? [];
  const folders = path.split('/').filter((name) => name !== '');
  const options = parseOptions(query, S3_OPTIONS);
  const isSound = folders.every((name) => name !== '.' && name !== '..');
  if (bucket === undefined || !options || !isSound) return undefined;

  const prefix = folders.map((name) => `${name}/`).join('');
  return { ...options, kind: 's3', bucket, prefix };
}

export function formatS3Address(location: S3Location): string {
  return formatAddress(`s3://${location.bucket}`, location, S3_OPTIONS);
}

/** Adds what the AWS variables say, so that the address means the same to a process without them. */
export function withAwsVariables(location: S3Location, env: NodeJS.ProcessEnv): S3Location {
  const completed = {
    ...location,
    endpoint: location.endpoint ?? (env.AWS_ENDPOINT_URL_S3 || env.AWS_ENDPOINT_URL || undefined),
    region: location.region ?? (env.AWS_REGION || env.AWS_DEFAULT_REGION || undefined),
    caFile: location.caFile ?? (env.AWS_CA_BUNDLE ? resolve(env.AWS_CA_BUNDLE) : undefined),
  };
  if (parseS3Address(formatS3Address(completed))) return completed;

  throw new PgmusterError('INVALID_SETTINGS', 'an AWS variable holds no plain endpoint or region', {
    hint: 'Check AWS_ENDPOINT_URL_S3, AWS_ENDPOINT_URL, AWS_REGION and AWS_CA_BUNDLE. An endpoint has no user name or password.',
  });
}

const POINTERS = [
  'AWS_PROFILE',
  'AWS_SHARED_CREDENTIALS_FILE',
  'AWS_CONFIG_FILE',
  'AWS_EC2_METADATA_DISABLED',
  'AWS_ROLE_ARN',
  'AWS_WEB_IDENTITY_TOKEN_FILE',
  'AWS_CONTAINER_CREDENTIALS_FULL_URI',
  'AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE',
  'AWS_ROLE_SESSION_NAME',
  'AWS_USE_FIPS_ENDPOINT',
  'AWS_USE_DUALSTACK_ENDPOINT',
  'AWS_EC2_METADATA_SERVICE_ENDPOINT',
  'AWS_EC2_METADATA_SERVICE_ENDPOINT_MODE',
];

/** Where STS is: at the first, or else the second. The address holds only the bucket's endpoint. */
const ENDPOINTS = ['AWS_ENDPOINT_URL_STS', 'AWS_ENDPOINT_URL'];

/** The variables that a process needs to reach a bucket. */
export function s3Variables(env: NodeJS.ProcessEnv): { pointers: string[]; secrets: string[] } {
  const network = networkVariables(env);
  const withLogin = ENDPOINTS.filter((name) => env[name]?.includes('@'));
  return {
    pointers: [
      ...POINTERS,
      ...ENDPOINTS.filter((name) => !withLogin.includes(name)),
      ...network.pointers,
    ],
    secrets: [
      'AWS_SECRET_ACCESS_KEY',
      'AWS_CONTAINER_AUTHORIZATION_TOKEN',
      ...withLogin,
      ...network.secrets,
    ],
  };
}
