import { generateKeyPairSync } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { expect, it } from 'vitest';

import { scratchDirectory } from '#repository/testing/scratch';
import { formatServerKey } from '#workflows/signing';

import { readAgentFile } from './agent-file.js';

const FILE = `name: db-1
queue: redis://:hunter2@queue.example:6379
serverKey: ${formatServerKey(generateKeyPairSync('ed25519').privateKey)}
restoreRoots: [/srv/restores/]
clusters:
  orders:
    backupPath: /backups/orders   # a comment
    pgdata: /data
    PORT: 5433
    keep_data_days: 7
    compress: none
    labels: { tier: 010, eu: no }
`;

function read(content: string | Buffer) {
  const path = join(scratchDirectory(), 'agent.yaml');
  writeFileSync(path, content);
  return readAgentFile(path);
}

it.each([
  ['UTF-8', FILE],
  ['UTF-16 with CRLF', Buffer.from(`\uFEFF${FILE.replaceAll('\n', '\r\n')}`, 'utf16le')],
])('reads a file in %s', async (_, content) => {
  const file = await read(content);
  expect(file).toMatchObject({ name: 'db-1', restoreRoots: ['/srv/restores'] });
  expect(file.clusters.get('orders')).toMatchObject({
    settings: { backupPath: '/backups/orders', keepDataDays: 7, compressData: false },
    connection: { port: 5433 },
    labels: { tier: '010', eu: 'no' },
  });
});

it.each([
  ['pgdata: /data', 'pgdata: data', /line 8: "pgdata" must be an absolute path/],
  ['pgdata: /data', 'pgdta: /data', /line 8: "pgdta" is not a key of "orders"/],
  ['backupPath', 'srvlogPath', /line 6: "orders" lacks "backupPath"/],
  ['compress: none', 'port: 1', /line 11: "port" is given twice/],
  ['    PORT', '\tPORT', /line 9: /],
  ['name: db-1', 'name: db:1', /line 1: "name" must be up to 63/],
  ['serverKey: ', 'serverKey: x', /line 3: "serverKey" must be/],
  ['queue: redis', 'queue: [redis', /line \d: (?!.*hunter2)/],
])('names the line when %j becomes %j', async (from, to, message) => {
  await expect(read(FILE.replace(from, to))).rejects.toThrow(message);
});
