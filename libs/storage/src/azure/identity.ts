import { createDefaultHttpClient, type HttpClient } from '@azure/core-rest-pipeline';
import {
  EnvironmentCredential,
  ManagedIdentityCredential,
  WorkloadIdentityCredential,
  type TokenCredential,
} from '@azure/identity';

import { messageOf } from '#common/errors';
import { SECOND } from '#common/units';

import { NoToken } from './azure-errors.js';

/** The library by itself waits without end for a token service that is silent. */
const TOKEN_LIMIT = 10 * SECOND;

/** Of the token service's last reply, which the library's errors do not show. */
let lastStatus = 0;

const sender = createDefaultHttpClient();
const httpClient: HttpClient = {
  async sendRequest(request) {
    lastStatus = 0;
    request.timeout = TOKEN_LIMIT;
    const reply = await sender.sendRequest(request);
    lastStatus = reply.status;
    return reply;
  },
};

let source: TokenCredential | undefined;

/**
 * Unlike the SDK's default chain, this never falls back on whoever is logged in to the `az`
 * program: the server's own commands would not have that login.
 */
export const hostIdentity: TokenCredential = {
  async getToken(scopes, options) {
    try {
      return await (source ??= sourceFor(process.env)).getToken(scopes, options);
    } catch (error) {
      // The metadata service answers 404 or 410 while it is being updated.
      const isBusy = [404, 410, 429].includes(lastStatus) || lastStatus >= 500;
      throw new NoToken(messageOf(error), isBusy);
    }
  },
};

function sourceFor(env: NodeJS.ProcessEnv): TokenCredential {
  const options = { httpClient, retryOptions: { maxRetries: 0 } };
  if (env.AZURE_CLIENT_SECRET || env.AZURE_CLIENT_CERTIFICATE_PATH) {
    return new EnvironmentCredential(options);
  }
  if (env.AZURE_FEDERATED_TOKEN_FILE) return new WorkloadIdentityCredential(options);
  return new ManagedIdentityCredential({ ...options, clientId: env.AZURE_CLIENT_ID || undefined });
}
