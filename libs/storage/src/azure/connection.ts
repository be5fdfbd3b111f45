import { hash } from 'node:crypto';

import {
  ContainerClient,
  StorageSharedKeyCredential,
  newPipeline,
  type RequestPolicyFactory,
} from '@azure/storage-blob';

import type { AzureLocation } from './azure-location.js';
import type { Access, Credentials } from './credentials.js';
import { Transport } from './transport.js';

/**
 * The version with which Microsoft's SDKs began to list from a name. Left alone, the SDK asks for
 * its newest, which an account refuses until that has reached its region.
 */
const SERVICE_VERSION = '2026-02-06';

/** Runs before a request is signed. With the digest, Azure refuses a body that changed on the way. */
const OWN_HEADERS: RequestPolicyFactory = {
  create: (next) => ({
    sendRequest(request) {
      const body: unknown = request.body;
      request.headers.set('x-ms-version', SERVICE_VERSION);
      if (Buffer.isBuffer(body)) request.headers.set('content-md5', hash('md5', body, 'base64'));
      return next.sendRequest(request);
    },
  }),
};

export async function connect(
  { container, caFile }: AzureLocation,
  { endpoint, credentials }: Access,
): Promise<ContainerClient> {
  const pipeline = newPipeline(await signerFor(credentials), {
    retryOptions: { maxTries: 1 },
    httpClient: new Transport(endpoint, caFile),
  });
  pipeline.factories.push(OWN_HEADERS);
  // Without api-version, Azure serves a request by the version that its SAS was signed with.
  const query = credentials.kind === 'sas' ? `?${withVersion(credentials.sas)}` : '';
  return new ContainerClient(`${endpoint}/${container}${query}`, pipeline);
}

function withVersion(sas: string): string {
  return /(^|&)api-version=/.test(sas) ? sas : `${sas}&api-version=${SERVICE_VERSION}`;
}

async function signerFor(credentials: Credentials): Promise<Parameters<typeof newPipeline>[0]> {
  if (credentials.kind === 'sas') return undefined;
  if (credentials.kind === 'key') {
    return new StorageSharedKeyCredential(credentials.account, credentials.key);
  }
  return (await import('./identity.js')).hostIdentity;
}
