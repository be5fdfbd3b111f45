import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { inspect } from 'node:util';

import { expect, it, onTestFinished } from 'vitest';

import { parseAzureAddress } from './azure-location.js';
import { findAccess } from './credentials.js';

const KEY = btoa('a tell-tale key that is long enough');
const SAS = 'sv=2022-11-02&sp=rwdl&sig=tell-tale%3D';
const ENDPOINT = 'https://acme.blob.core.windows.net';
const BY_KEY = { kind: 'key', account: 'acme', key: KEY };
const BY_SAS = { kind: 'sas', sas: SAS };

const access = (options: string, env: NodeJS.ProcessEnv = {}) =>
  findAccess(parseAzureAddress(`azure://backups/a?${options}`)!, env);

function fileWith(text: string) {
  const folder = mkdtempSync(join(tmpdir(), 'pgmuster-azure-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  writeFileSync(join(folder, 'secret'), text);
  return `credentialsFile=${join(folder, 'secret')}`;
}

it.each([
  ['a key', 'account=acme', KEY, BY_KEY],
  ['a key, for the account of the endpoint', `endpoint=${ENDPOINT}/`, KEY, BY_KEY],
  ['a SAS', 'account=acme', `?${SAS}`, BY_SAS],
  ['a connection string with a key', '', `AccountName=acme;AccountKey=${KEY}`, BY_KEY],
  ['one with a SAS', '', `BlobEndpoint=${ENDPOINT}/;SharedAccessSignature=${SAS}`, BY_SAS],
])('reads from a file %s, whatever the variables hold', async (_, options, text, credentials) => {
  const env = { AZURE_STORAGE_KEY: btoa('the key of some other account') };
  expect(await access(`${options}&${fileWith(`${text}\n`)}`, env)).toEqual({
    endpoint: ENDPOINT,
    credentials,
  });
});

it("takes a connection string, else a key, else a SAS, else the host's identity", async () => {
  const variables = Object.entries({
    AZURE_STORAGE_CONNECTION_STRING: `SharedAccessSignature=${SAS}`,
    AZURE_STORAGE_KEY: KEY,
    AZURE_STORAGE_SAS_TOKEN: SAS,
  });
  const found = await Promise.all(
    [0, 1, 2, 3].map((from) => access('account=acme', Object.fromEntries(variables.slice(from)))),
  );
  expect(found.map(({ credentials }) => credentials)).toEqual([
    BY_SAS,
    BY_KEY,
    BY_SAS,
    { kind: 'identity' },
  ]);
});

it.each([
  ['is not named', () => access('', { AZURE_STORAGE_KEY: KEY })],
  ['not in base64', () => access('account=acme', { AZURE_STORAGE_KEY: SAS })],
  ['not a token', () => access('account=acme', { AZURE_STORAGE_SAS_TOKEN: `${ENDPOINT}?${SAS}` })],
  ['no key or SAS', () => access('', { AZURE_STORAGE_CONNECTION_STRING: 'tell-tale' })],
  ['cannot read', () => access('account=acme&credentialsFile=/nonexistent/secret')],
  ['holds no Azure key', () => access(`account=acme&${fileWith('tell-tale words')}`)],
  ['not for "acme"', () => access(`account=acme&${fileWith(`AccountName=b2c;AccountKey=${KEY}`)}`)],
  ['needs an https endpoint', () => access('endpoint=http://127.0.0.1:1/acme')],
])('says "%s", and repeats no secret', async (said, call) => {
  const error: unknown = await call().catch((thrown: unknown) => thrown);
  expect(error).toMatchObject({ code: 'INVALID_SETTINGS', message: expect.stringContaining(said) });
  expect(inspect(error)).not.toMatch(new RegExp(`tell-tale|${KEY}`));
});
