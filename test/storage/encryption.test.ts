import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { expect, it } from 'vitest';

import { checksum } from '#repository/checksum';

import { snapshot } from '../support/faults.js';
import { Site, createTable, insertRows, rowsOf, testSandbox } from '../support/site.js';

it('opens only with its passphrase, changes that without touching data, and sees forgeries', async () => {
  const sandbox = await testSandbox();
  const [file, next] = [sandbox.path('passphrase'), sandbox.path('next')];
  writeFileSync(file, 'first secret\n');
  writeFileSync(next, 'second secret');
  const site = await Site.create({
    sandbox,
    env: { PGMUSTER_PASSPHRASE_FILE: file },
    init: ['--encrypt'],
  });
  await site.sql(createTable('t', 2000));
  await site.backUp('full');

  const before = snapshot(site.repository);
  const withText = (text: string) => ({ PGMUSTER_PASSPHRASE_FILE: '', PGMUSTER_PASSPHRASE: text });
  for (const command of [
    ['backup', '-b', 'full'],
    ['delete', '2999', '-f'],
  ]) {
    const report = await site.refuses(command, 'WRONG_PASSPHRASE', 12, withText('a guess'));
    expect(report).not.toContain('a guess');
  }
  await site.refuses(['show'], 'PASSPHRASE_REQUIRED', 12, withText(''));
  await site.refuses(
    ['archive-get', '00000002.history', sandbox.path('got')],
    'WRONG_PASSPHRASE',
    126,
    withText('a guess'),
  );
  expect(snapshot(site.repository)).toEqual(before);

  await site.start(['passphrase', '--new-passphrase-file', next]).succeeded();
  const after = snapshot(site.repository);
  expect(
    Object.keys(after)
      .filter((name) => after[name] !== before[name])
      .sort(),
  ).toEqual(['repository.copy.json', 'repository.json']);
  await site.refuses(['show'], 'WRONG_PASSPHRASE', 12);
  cpSync(next, file);

  await site.sql(insertRows('t', 2001, 2010));
  const incremental = await site.backUp('incremental');
  const copy = await site.restoreCopy();
  expect(await rowsOf(copy, 't')).toBe(await rowsOf(site.cluster, 't'));
  expect(readFileSync(join(copy.pgdata, 'pg_rman_recovery.conf'), 'utf8')).not.toContain('secret');

  // Whoever can write to the storage can also put a chunk's checksum right.
  const manifest = site.filesOf(incremental)[1];
  const bytes = readFileSync(manifest);
  bytes[100] ^= 1;
  bytes.writeBigUInt64LE(checksum(bytes.subarray(8, 24 + bytes.readUInt32LE(16))), 0);
  writeFileSync(manifest, bytes);
  expect(await site.refuses(['validate', '--recheck'], 'BACKUP_CORRUPT', 22)).toContain(
    'was changed, or belongs elsewhere',
  );
});
