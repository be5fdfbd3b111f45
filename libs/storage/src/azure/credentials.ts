import { readFile } from 'node:fs/promises';

import { PgmusterError, messageOf } from '#common/errors';

import { withAccount, type AzureLocation } from './azure-location.js';
import {
  PUBLIC_SUFFIX,
  isConnectionString,
  parseConnectionString,
  type Account,
  type Secret,
} from './connection-string.js';

export type Credentials =
  | { readonly kind: 'key'; readonly account: string; readonly key: string }
  | { readonly kind: 'sas'; readonly sas: string }
  | { readonly kind: 'identity' };

/** Where requests go, and what they are signed with. */
export interface Access {
  readonly endpoint: string;
  readonly credentials: Credentials;
}

const KEY = /^[A-Za-z\d+/]{20,}={0,2}$/;
const SAS = /^\??(?=(.*&)?sig=[^&])\w+=[^\s#?]*$/;

/** Reads the credentials file anew at each call, so that a secret can be replaced under a running process. */
export async function findAccess(location: AzureLocation, env: NodeJS.ProcessEnv): Promise<Access> {
  const found = await findSecret(location, env);
  const { account, endpoint: given } = withAccount(location, found);
  if (found.account !== undefined && found.account !== account) {
    throw invalid(
      `the connection string is for the account "${found.account}", not for "${account}"`,
      'Name a file with the credentials of this account in the address: credentialsFile=PATH.',
    );
  }

  const endpoint = given ?? (account && `https://${account}.blob.${PUBLIC_SUFFIX}`);
  if (endpoint === undefined) throw noAccount();
  const credentials = credentialsOf(found, account ?? accountIn(endpoint));
  if (credentials.kind === 'identity' && !/^https:/i.test(endpoint)) {
    throw invalid(
      "there is no Azure key or SAS, and the host's identity needs an https endpoint",
      'Set AZURE_STORAGE_CREDENTIALS_FILE, AZURE_STORAGE_KEY or AZURE_STORAGE_SAS_TOKEN, or give an https endpoint.',
    );
  }
  return { endpoint: endpoint.replace(/\/+$/, ''), credentials };
}

async function findSecret(
  { credentialsFile }: AzureLocation,
  env: NodeJS.ProcessEnv,
): Promise<Account & Secret> {
  if (credentialsFile !== undefined) return readSecret(credentialsFile);
  if (env.AZURE_STORAGE_CONNECTION_STRING) {
    return parseConnectionString(env.AZURE_STORAGE_CONNECTION_STRING);
  }
  return {
    key: env.AZURE_STORAGE_KEY ? env.AZURE_STORAGE_KEY.trim() : undefined,
    sas: env.AZURE_STORAGE_SAS_TOKEN ? env.AZURE_STORAGE_SAS_TOKEN.trim() : undefined,
  };
}

async function readSecret(path: string): Promise<Account & Secret> {
  const hint =
    'credentialsFile in the address, or AZURE_STORAGE_CREDENTIALS_FILE, names a file that this user can read. It holds an account key, a SAS or a connection string, and nothing else.';
  const text = await readFile(path, 'utf8').then(
    (all) => all.trim(),
    (error: unknown) => {
      throw invalid(`cannot read the Azure credentials: ${messageOf(error)}`, hint);
    },
  );
  if (isConnectionString(text)) return parseConnectionString(text);
  if (SAS.test(text)) return { sas: text };
  if (KEY.test(text)) return { key: text };
  throw invalid(`"${path}" holds no Azure key, SAS or connection string`, hint);
}

function credentialsOf({ key, sas }: Secret, account: string | undefined): Credentials {
  if (key !== undefined) {
    if (account === undefined) throw noAccount();
    if (KEY.test(key)) return { kind: 'key', account, key };
    throw invalid(
      'the Azure account key is not in base64',
      'Give it as "az storage account keys list" prints it. A SAS goes into AZURE_STORAGE_SAS_TOKEN.',
    );
  }
  if (sas === undefined) return { kind: 'identity' };
  if (SAS.test(sas)) return { kind: 'sas', sas: sas.replace(/^\?/, '') };
  throw invalid(
    'the Azure SAS is not a token with a signature',
    'Give only what follows the "?" of a SAS URL, and quote it in the shell, since it contains "&".',
  );
}

function accountIn(endpoint: string): string | undefined {
  return /^https?:\/\/([a-z\d]{3,24})\.(?:[\w-]+\.)?blob\./.exec(endpoint)?.[1];
}

function noAccount(): PgmusterError {
  return invalid(
    'the Azure storage account is not named',
    'Give it in the address, as azure://CONTAINER/PREFIX?account=NAME, or set AZURE_STORAGE_ACCOUNT.',
  );
}

function invalid(message: string, hint: string): PgmusterError {
  return new PgmusterError('INVALID_SETTINGS', message, { hint });
}
