import { generateKeyPairSync } from 'node:crypto';
import { readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { expect, it } from 'vitest';

import { readAgentFile } from '#agent/agent-file';
import { scratchDirectory } from '#repository/testing/scratch';
import { formatPublicKey } from '#workflows/signing';

import { AgentDraft } from './agent-draft.js';

const SERVER_KEY = formatPublicKey(generateKeyPairSync('ed25519').privateKey);

function fileWith(labels: string) {
  const path = join(scratchDirectory(), 'agent.yaml');
  writeFileSync(
    path,
    `Name: db-1
server_key: ${SERVER_KEY}
Clusters:
  other:
    backupPath: /backups/other
    labels: &shared { team: shop }
  orders:
    backup_path: /backups/orders # mine
    ${labels}
`,
  );
  return path;
}

it.each([
  ['', {}],
  ['labels: { team: shop, env: test }', { team: 'shop' }],
  ['Labels: { team: shop }', { team: 'shop' }],
  ['labels: *shared', { team: 'shop' }],
])('adds labels to a cluster with "%s", however the keys are spelled', async (line, own) => {
  const path = fileWith(line);
  const draft = await AgentDraft.open(path);
  expect(draft.get('serverKey')).toBe(SERVER_KEY);

  const given = { env: 'prod', tier: '010', eu: 'no', note: '*a: #b' };
  draft.set(
    { name: 'db-1', queue: 'redis://queue', serverKey: SERVER_KEY },
    new Map([['orders', { backupPath: '/backups/orders' }]]),
  );
  draft.setLabels('orders', given);
  await draft.saveKey(statSync(path));
  await draft.save(statSync(path));

  const { clusters } = await readAgentFile(path);
  expect(clusters.get('orders')!.labels).toEqual({ ...own, ...given });
  expect(clusters.get('other')!.labels).toEqual({ team: 'shop' });
  expect(readFileSync(path, 'utf8')).toMatch('# mine');
});

it.each(['labels: env=prod', 'labels: [prod]', 'lables: { env: prod }'])(
  'refuses a file with "%s", and names the line',
  async (line) => {
    await expect(AgentDraft.open(fileWith(line))).rejects.toMatchObject({
      code: 'INVALID_SETTINGS',
      facts: { line: 9 },
    });
  },
);
