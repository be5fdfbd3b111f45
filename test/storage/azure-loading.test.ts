import { writeFileSync } from 'node:fs';

import { expect, it } from 'vitest';

import { Child } from '../../sandbox/child.js';
import { reservePort } from '../../sandbox/ports.js';
import { S3Server } from '../../sandbox/s3.js';
import { testSandbox } from '../support/site.js';

/** Has a process say, as it ends, which of Microsoft's libraries are in the code that it has loaded. */
const WITNESS = `
const seen = new Set();
require('node:module').registerHooks({
  load(url, context, next) {
    const loaded = next(url, context);
    for (const [, name] of String(loaded.source).matchAll(/azsdk-js-(azure-storage-blob|identity)/g)) seen.add(name);
    return loaded;
  },
});
process.on('exit', () => console.error('loaded: [' + [...seen] + ']'));
`;

it("loads Azure's SDK only for an Azure address, and its identity library not for a key", async () => {
  const sandbox = await testSandbox();
  const s3 = await S3Server.start(sandbox);
  writeFileSync(sandbox.path('witness.cjs'), WITNESS);
  const env = {
    ...s3.env,
    AZURE_STORAGE_KEY: btoa('not the key of any account'),
    NODE_OPTIONS: `--require=${sandbox.path('witness.cjs')}`,
  };
  const show = async (address: string) =>
    (await Child.pgmuster(['show', '-B', address], env).ended).stderr;

  for (const address of [await sandbox.directory('empty'), s3.address('shop')]) {
    expect(await show(address)).toMatch(/REPOSITORY_NOT_FOUND[^]*loaded: \[\]/);
  }
  // The missing certificate ends the command before its first request.
  const options = `account=acme&endpoint=https://127.0.0.1:${await reservePort()}&caFile=/nonexistent`;
  expect(await show(`azure://backups/shop?${options}`)).toMatch(
    /certificate authority[^]*loaded: \[azure-storage-blob\]/,
  );
});
