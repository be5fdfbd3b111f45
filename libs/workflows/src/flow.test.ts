import { generateKeyPairSync } from 'node:crypto';

import type { FlowJob } from 'bullmq';
import { expect, it } from 'vitest';

import { buildFlow } from './flow.js';
import { graphOf } from './graphs.js';
import { withoutSecrets } from './queue-connection.js';
import { openOrder } from './signing.js';

const { privateKey, publicKey } = generateKeyPairSync('ed25519');
const root = buildFlow(
  { id: 'w', agent: 'db-1', cluster: 'orders', run: 1 },
  graphOf('backup', { mode: 'full' }),
  privateKey,
);
const inOrder = (job: FlowJob): FlowJob[] => [...(job.children ?? []).flatMap(inOrder), job];

it('chains a backup so that a failure at any step keeps retention from running', () => {
  expect(
    inOrder(root).map(({ opts, queueName }) => [opts?.jobId, queueName, opts?.failParentOnFailure]),
  ).toEqual([
    ['w.preflight', 'db-1@routine', true],
    ['w.backup', 'db-1@routine', true],
    ['w.archive', 'db-1@urgent', true],
    ['w.validate', 'db-1@routine', true],
    ['w.retention', 'db-1@routine', undefined],
  ]);
});

it('signs each job for one agent and one id', () => {
  const { data } = inOrder(root)[1];
  const expected = { agent: 'db-1', jobId: 'w.backup' };
  expect(openOrder(data, expected, publicKey)).toMatchObject({
    cluster: 'orders',
    params: { mode: 'full' },
  });

  expect(() => openOrder(data, { ...expected, agent: 'db-2' }, publicKey)).toThrow(
    /another agent or job/,
  );
  expect(() => openOrder(data, { ...expected, jobId: 'x' }, publicKey)).toThrow(
    /another agent or job/,
  );
  expect(() =>
    openOrder({ ...data, order: data.order.replace('orders', 'others') }, expected, publicKey),
  ).toThrow(/not signed/);
  expect(() => openOrder(data, expected, generateKeyPairSync('ed25519').publicKey)).toThrow(
    /not signed/,
  );
});

it('shows a queue URL without its password', () => {
  expect(withoutSecrets('redis://user:p@ss/w@h:1/0?password=x')).toBe('redis://h:1/0');
});
