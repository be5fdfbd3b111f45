import { createPrivateKey, generateKeyPairSync, type KeyObject } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';

import { ifExists, replaceFile } from '#common/files';

import type { Database } from '../database/database.js';

/**
 * The key that signs jobs. The database shares it among API instances, and a copy in `home`
 * outlives the database, so that no agent file needs a new key when either is lost.
 */
export async function loadSigningKey(database: Database, home: string): Promise<KeyObject> {
  const path = join(home, 'server-key.pem');
  const onDisk = await ifExists(readFile(path, 'utf8'));
  const offered =
    onDisk ??
    generateKeyPairSync('ed25519').privateKey.export({ format: 'pem', type: 'pkcs8' }).toString();

  const { value } = await database
    .insertInto('secrets')
    .values({ name: 'server-key', value: offered })
    .onConflict((conflict) => conflict.column('name').doUpdateSet({ name: 'server-key' }))
    .returning('value')
    .executeTakeFirstOrThrow();

  if (value !== onDisk) await replaceFile(path, value);
  return createPrivateKey(value);
}
