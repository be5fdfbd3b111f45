import { describe } from 'vitest';

import { azureStore, sharedAzurite } from '../support/azure.js';
import { storeContract } from '../support/store-contract.js';

const container = sharedAzurite();

// Past the proxy, which would keep a body that never ends from Azurite.
describe.each(['key', 'SAS'])('the contract, on Azurite with a %s', (kind) => {
  storeContract(async () => {
    const server = await container();
    const secret =
      kind === 'key'
        ? { AZURE_STORAGE_KEY: server.azurite.key }
        : { AZURE_STORAGE_SAS_TOKEN: server.sas() };
    return azureStore(server, {
      address: server.address('in/here', server.container, server.azurite.port),
      env: { AZURE_STORAGE_CREDENTIALS_FILE: '', ...secret },
    });
  });
});
