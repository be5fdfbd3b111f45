import { expect, it } from 'vitest';

import {
  azureVariables,
  formatAzureAddress,
  parseAzureAddress,
  withAzureVariables,
} from './azure-location.js';

const at = (address: string) => parseAzureAddress(address)!;
const completed = (address: string, env: NodeJS.ProcessEnv) =>
  formatAzureAddress(withAzureVariables(at(address), env));

it.each([
  'azure://backups',
  'azure://my-backups/a/b?account=acme',
  'azure://backups/a?account=acme&endpoint=https://[::1]:10000/acme&credentialsFile=/etc/key&caFile=/etc/ca.pem',
])('reads back %s', (address) => {
  expect(formatAzureAddress(at(address))).toBe(address);
});

it.each([
  'azure://ab/too-short',
  'azure://Backups/a',
  'azure://back--ups/a',
  'azure://acme.blob.core.windows.net/backups',
  'azure://backups/a/../b',
  'azure://backups/a\\b',
  'azure://backups/a?sv=2022-11-02&sig=secret',
  'azure://backups/a?account=ACME',
  'azure://backups/a?endpoint=https://me:secret@host',
  'azure://backups/a?endpoint=https://host/?sig=secret',
  'azure://backups/a?credentialsFile=relative',
])('refuses %s', (address) => {
  expect(parseAzureAddress(address)).toBeUndefined();
});

it('takes into the address all that the variables say, except the secret', () => {
  const AZURE_STORAGE_CONNECTION_STRING =
    'AccountName=acme;AccountKey=c2VjcmV0;EndpointSuffix=core.chinacloudapi.cn';
  expect(completed('azure://backups/a', { AZURE_STORAGE_CONNECTION_STRING })).toBe(
    'azure://backups/a?account=acme&endpoint=https://acme.blob.core.chinacloudapi.cn',
  );
  expect(
    completed('azure://backups/a', {
      AZURE_STORAGE_ACCOUNT: 'acme',
      AZURE_STORAGE_CREDENTIALS_FILE: '/etc/key',
    }),
  ).toBe('azure://backups/a?account=acme&credentialsFile=/etc/key');
});

it("does not lead an address that names its account to another account's endpoint", () => {
  const env = { AZURE_STORAGE_ACCOUNT: 'other', AZURE_STORAGE_SERVICE_ENDPOINT: 'https://other' };
  expect(completed('azure://backups?account=acme', env)).toBe('azure://backups?account=acme');
});

it('refuses an endpoint with a SAS in a variable', () => {
  const env = { AZURE_STORAGE_SERVICE_ENDPOINT: 'https://host/?sig=secret' };
  expect(() => completed('azure://backups', env)).toThrow('no plain account, endpoint or path');
});

it('needs no secret from the environment once a file is named', () => {
  const env = { HTTPS_PROXY: 'http://me:secret@proxy' };
  expect(azureVariables(at('azure://backups'), env).secrets).toContain('AZURE_STORAGE_KEY');
  const { pointers, secrets } = azureVariables(at('azure://backups?credentialsFile=/key'), env);
  expect([secrets, pointers.includes('HTTPS_PROXY')]).toEqual([['HTTPS_PROXY'], false]);
});
