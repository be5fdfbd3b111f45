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
import { parseConnectionString, type Account } from './connection-string.js';

export interface AzureLocation {
  readonly kind: 'azure';
  readonly container: string;
  /** Empty, or ending in "/". */
  readonly prefix: string;
  readonly account?: string;
  /** The URL of the account's blob service, where that is not the public cloud's. */
  readonly endpoint?: string;
  /** A file that holds an account key, a SAS or a connection string. */
  readonly credentialsFile?: string;
  /** A PEM file with the endpoint's certificate authority. */
  readonly caFile?: string;
}

const AZURE_ADDRESS =
  /^azure:\/\/((?=[^/?]{3,63}(?:[/?]|$))[a-z\d]+(?:-[a-z\d]+)*)(?:\/([^?\\\p{Cc}]*))?(?:\?(.*))?$/u;

const AZURE_OPTIONS: AddressOptions = {
  account: /^[a-z\d]{3,24}$/,
  endpoint: ENDPOINT,
  credentialsFile: ABSOLUTE_PATH,
  caFile: ABSOLUTE_PATH,
};

/** Reads `azure://CONTAINER/PREFIX?OPTION=VALUE&…`. */
export function parseAzureAddress(address: string): AzureLocation | undefined {
  const [, container, path = '', query = ''] = AZURE_ADDRESS.exec(address) ?? [];
  const folders = path.split('/').filter((name) => name !== '');
  const options = parseOptions(query, AZURE_OPTIONS);
  // Azure's naming rules let no part of a name end in a dot.
  const isSound = folders.every((name) => !name.endsWith('.'));
  if (container === undefined || !options || !isSound) return undefined;

  const prefix = folders.map((name) => `${name}/`).join('');
  return { ...options, kind: 'azure', container, prefix };
}

export function formatAzureAddress(location: AzureLocation): string {
  return formatAddress(`azure://${location.container}`, location, AZURE_OPTIONS);
}

/** Adds what the Azure variables say, so that the address means the same to a process without them. */
export function withAzureVariables(location: AzureLocation, env: NodeJS.ProcessEnv): AzureLocation {
  const file = env.AZURE_STORAGE_CREDENTIALS_FILE;
  const credentialsFile = location.credentialsFile ?? (file ? resolve(file) : undefined);
  const connection = credentialsFile ? undefined : env.AZURE_STORAGE_CONNECTION_STRING;
  return withAccount(
    { ...location, credentialsFile },
    connection
      ? parseConnectionString(connection)
      : {
          account: env.AZURE_STORAGE_ACCOUNT || undefined,
          endpoint: env.AZURE_STORAGE_SERVICE_ENDPOINT || undefined,
        },
  );
}

/** Fills in what the address leaves open. The endpoint of another account than its own is not taken. */
export function withAccount(location: AzureLocation, given: Account): AzureLocation {
  const account = location.account ?? given.account;
  const isOwn = (given.account ?? account) === account;
  const endpoint = location.endpoint ?? (isOwn ? given.endpoint : undefined);
  const completed = { ...location, account, endpoint };
  if (parseAzureAddress(formatAzureAddress(completed))) return completed;

  throw new PgmusterError(
    'INVALID_SETTINGS',
    'an Azure variable or connection string holds no plain account, endpoint or path',
    {
      hint: "Check AZURE_STORAGE_ACCOUNT, AZURE_STORAGE_SERVICE_ENDPOINT, AZURE_STORAGE_CREDENTIALS_FILE and the connection string. An account's name has 3 to 24 small letters and digits, and an endpoint has no login or SAS.",
    },
  );
}

const IDENTITY_POINTERS = [
  'AZURE_CLIENT_ID',
  'AZURE_TENANT_ID',
  'AZURE_FEDERATED_TOKEN_FILE',
  'AZURE_CLIENT_CERTIFICATE_PATH',
  'AZURE_AUTHORITY_HOST',
  'AZURE_POD_IDENTITY_AUTHORITY_HOST',
  'IDENTITY_ENDPOINT',
  'IMDS_ENDPOINT',
];
const SECRETS = [
  'AZURE_STORAGE_CONNECTION_STRING',
  'AZURE_STORAGE_KEY',
  'AZURE_STORAGE_SAS_TOKEN',
  'AZURE_CLIENT_SECRET',
  'AZURE_CLIENT_CERTIFICATE_PASSWORD',
  'IDENTITY_HEADER',
];

/**
 * The variables that a process needs to reach a container. A credentials file is named by the
 * address, and makes all other credentials needless.
 */
export function azureVariables(
  { credentialsFile }: AzureLocation,
  env: NodeJS.ProcessEnv,
): { pointers: string[]; secrets: string[] } {
  const network = networkVariables(env);
  return {
    pointers: [...(credentialsFile ? [] : IDENTITY_POINTERS), ...network.pointers],
    secrets: [...(credentialsFile ? [] : SECRETS), ...network.secrets],
  };
}
