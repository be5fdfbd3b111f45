import { afterAll, beforeAll, inject, vi } from 'vitest';

import { locationAt, openStore } from '#storage/open-store';
import type { Patience } from '#storage/outage';
import type { RemoteStore } from '#storage/remote/remote-store';

import { AzureServer } from '../../sandbox/azure.js';
import { startAzurite, type Azurite } from '../../sandbox/azurite.js';
import { Sandbox } from '../../sandbox/sandbox.js';
import { testSandbox } from './site.js';

/** Starts one Azurite for a file's tests. Each call of the result makes a container for the current test. */
export function sharedAzurite() {
  let sandbox: Sandbox;
  let azurite: Azurite;
  beforeAll(async () => {
    sandbox = await Sandbox.create(inject('root'));
    azurite = await startAzurite(sandbox);
  });
  afterAll(() => sandbox[Symbol.asyncDispose]());
  return async () => AzureServer.start(await testSandbox(), azurite);
}

/** A store of this process, which knows only the server's variables and `env`. */
export function azureStore(
  server: AzureServer,
  options: { address?: string; env?: Record<string, string>; patience?: Patience } = {},
) {
  for (const name of Object.keys(process.env)) {
    if (/^(AZURE|IDENTITY|IMDS|MSI)_|_proxy$/i.test(name)) vi.stubEnv(name, undefined);
  }
  for (const [name, text] of Object.entries({ ...server.env, ...options.env })) {
    vi.stubEnv(name, text);
  }
  const location = locationAt(options.address ?? server.address('in/here'));
  return openStore(location, undefined, options.patience) as RemoteStore;
}
