import { readFileSync, writeFileSync } from 'node:fs';

import { describe, expect, inject, it } from 'vitest';

import { startMinio } from '../../sandbox/real-stores.js';
import { sharedAzurite } from '../support/azure.js';
import { grow, restoredRows, through } from '../support/mirror.js';
import { Site, rowsOf, testSandbox } from '../support/site.js';

describe.skipIf(!inject('parts').minio)('a mirror between kinds of store', () => {
  const azureServer = sharedAzurite();

  it('goes from S3 to Azure and back, with the credentials of a profile', async () => {
    const sandbox = await testSandbox();
    const [minio, azure] = [await startMinio(sandbox, inject('parts').minio!), await azureServer()];
    const file = minio.env.AWS_SHARED_CREDENTIALS_FILE;
    writeFileSync(file, readFileSync(file, 'utf8').replace('[default]', '[vault]'));
    const inS3 = (prefix: string) => `${minio.address(prefix)}&profile=vault`;

    const env = { ...minio.env, ...azure.env };
    const site = await Site.create({ sandbox, repository: inS3('shop'), env });
    const [far, back] = [through(site, azure.address('shop')), through(site, inS3('back'))];
    for (const mode of ['full', 'incremental']) {
      const [{ id }] = await grow(site, mode);
      expect((await site.json('mirror', far.repository)).backups).toEqual([id]);
      expect((await far.json('mirror', back.repository)).backups).toEqual([id]);
    }
    expect((await site.json('mirror', far.repository)).bytes).toBe(0);

    const rows = await rowsOf(site.cluster, 't');
    expect([await restoredRows(far), await restoredRows(back)]).toEqual([rows, rows]);
    await site.refuses(['mirror', far.repository, '--lock-days=1'], 'UNSUPPORTED_STORAGE', 10);
    await far.refuses(['show', '--as-of=1h'], 'INVALID_ARGUMENT', 12);
  });
});
