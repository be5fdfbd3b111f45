import { generateKeyPairSync } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { expect, it } from 'vitest';

import { scratchDirectory } from '#repository/testing/scratch';
import { formatPublicKey } from '#workflows/signing';

import { readAgentFile } from './agent-file.js';

const FILE = `name: db-1
queue: redis://:hunter2@queue.example:6379
serverKey: ${formatPublicKey(generateKeyPairSync('ed25519').privateKey)}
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
  ['a Markdown fence', `\`\`\`yaml\n${FILE}\`\`\`\n`],
  [
    'no-break spaces',
    FILE.replace(/^ +|(?<=^ *\w+:) /gm, (spaces) => '\u00a0'.repeat(spaces.length)),
  ],
  ['tabs', FILE.replace(/^ +/gm, (spaces) => '\t'.repeat(spaces.length / 2))],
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
  ['    labels', '\t\t\tlabels', /line 12: it is indented with both tabs and spaces/],
  ['pgdata: /data', 'pgdata:', /line 8: "pgdata" has no value/],
  ['/data', '['.repeat(400_000), /line 8: the file nests more than 20 levels/],
  ['/data', `\n      ${'- '.repeat(400_000)}`, /line 9: the file nests more than 20 levels/],
  ['name: db-1', 'name: db:1', /line 1: "name" must be up to 63/],
  ['serverKey: ', 'serverKey: x', /line 3: "serverKey" must be/],
  ['queue: redis', 'queue: [redis', /line \d: (?!.*hunter2)/],
])('names the line of a mistake in %j, case %#', async (from, to, message) => {
  await expect(read(FILE.replace(from, to))).rejects.toThrow(message);
});

it('names the nearest key, and says that a file is empty', async () => {
  await expect(read(FILE.replace('pgdata', 'pgdta'))).rejects.toMatchObject({
    hint: expect.stringContaining('Did you mean "pgdata"?'),
  });
  await expect(read('# nothing\n')).rejects.toThrow(/the file is empty/);
});
