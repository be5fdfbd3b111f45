import { readFileSync } from 'node:fs';
import { join } from 'node:path';

import { expect, it } from 'vitest';

import { ACTIONS } from '#api/audit/actions';
import { describeEntry } from '#api/audit/sentence';
import { PACKAGE_ROOT } from '#common/installation';

const { paths, components } = JSON.parse(
  readFileSync(join(PACKAGE_ROOT, 'dist/openapi.json'), 'utf8'),
);

/** Each route that writes, with its usual status and the fields of its body. */
const WRITES = Object.entries(paths).flatMap(([path, operations]) =>
  Object.entries(operations)
    .filter(([method]) => method !== 'get')
    .map(([method, { responses, requestBody }]) => {
      const schema = requestBody?.content['application/json'].schema.$ref.split('/').at(-1);
      return {
        route: `${method.toUpperCase()} ${path}`,
        status: Number(Object.keys(responses)[0]),
        fields: Object.keys(components.schemas[schema]?.properties ?? {}),
      };
    }),
);

function say(request: string, body = {}, status: number | null = 202, workflow?: string) {
  const [method, path] = request.split(' ');
  return describeEntry({ actor: 'ann', method, path, body, status }, workflow).sentence;
}

it('has a sentence for every route that writes', () => {
  expect(WRITES.length).toBeGreaterThan(30);
  const lacking = WRITES.map(({ route }) => route).filter((route) => !ACTIONS[route]);
  expect(lacking, 'give each a line in apps/api/src/audit/actions.ts').toEqual([]);
});

it.each(WRITES)(
  'words $route in one line, whatever its body holds',
  ({ route, status, fields }) => {
    const request = route.replace(/\{(\w+)\}/g, 'the-$1');
    expect(say(request, {}, status)).toMatch(/^ann (\w+ed|made|forgot|brought|sent) [^/]+\.$/);
    for (const [, name] of route.matchAll(/\{(\w+)\}/g)) {
      expect(say(request)).toContain(`the-${name}`);
    }

    for (const value of [null, 7, true, 'a\nb\u202e', [[{}]], { toString: 1 }, 'x'.repeat(5000)]) {
      const sentence = say(request, Object.fromEntries(fields.map((field) => [field, value])), 400);
      expect(sentence).toMatch(/^ann tried to [^\p{Cc}\p{Cf}]{5,1500}\.$/u);
      expect(sentence).not.toMatch(/undefined|\[object/);
    }
  },
);

it('speaks of a dry run only where the route has one', () => {
  const said = WRITES.filter(({ route }) => say(route, { dryRun: true }).includes('(dry run)'));
  expect(said).toEqual(WRITES.filter(({ fields }) => fields.includes('dryRun')));
});

const RESTORES = 'POST /v1/clusters/shop/restores';

it.each([
  [
    [RESTORES, { confirm: 'shop', target: { time: '2026-03-04T15:30:00Z' } }],
    'ann asked to restore shop in place to 2026-03-04T15:30:00Z.',
  ],
  [
    [RESTORES, { pgdata: '/srv/copy', agent: 'db-2', dryRun: true }],
    'ann asked to restore shop as a copy in /srv/copy on db-2 to the latest moment (dry run).',
  ],
  [
    [RESTORES, { undo: true }, 403],
    'ann tried to undo the last restore of shop, but that was not allowed.',
  ],
  [
    [RESTORES, { forgetOld: true }, null],
    'ann asked to give up the cluster that the last restore of shop kept; no reply is on record.',
  ],
  [
    [RESTORES, { cut: '{"undo":tr' }, 400],
    `ann tried to send a long request to ${RESTORES}, but the request was not valid.`,
  ],
  [
    ['DELETE /v1/clusters/shop/backups/B1', { withDependents: 'true' }],
    'ann asked to delete the backup B1 of shop, and those that build on it.',
  ],
  [
    [
      'POST /v1/clusters/shop/reverts',
      { database: 'app', xids: [7, 8], exceptTables: ['log'], onConflict: 'overwrite' },
    ],
    'ann asked to revert the transaction 7, 8 in the database app of shop without log, overwriting conflicts.',
  ],
  [
    [
      'POST /v1/clusters/shop/reverts',
      { database: 'app', since: '2h', kind: 'delete', tables: ['users'], dryRun: true },
    ],
    'ann asked to revert every delete on users since 2h in the database app of shop (dry run).',
  ],
  [['DELETE /v1/clusters/shop/backups/B1/pin'], 'ann asked to unpin the backup B1 of shop.'],
  [
    ['POST /v1/tokens', { name: 'ci', role: 'operator', selector: { env: 'test' } }, 201],
    'ann made the token ci with the role operator for the clusters with env=test.',
  ],
  [['DELETE /V1/Tokens/c%69/', { cut: '' }, 200], 'ann revoked the token ci.'],
  [
    ['DELETE /v1/tokens/%zz', {}, 500],
    'ann tried to revoke the token %zz, but the API could not answer.',
  ],
  [['POST /v1/workflows/W1/cancel'], 'ann asked to cancel the workflow W1.'],
  [
    ['POST /v1/workflows/W1/retry', {}, 202, 'the undo of shop'],
    'ann asked to retry the undo of shop.',
  ],
  [['POST /queues/api/retry', {}, 200], 'ann sent the request POST /queues/api/retry.'],
] as Array<[Parameters<typeof say>, string]>)('words %j', (entry, sentence) => {
  expect(say(...entry)).toBe(sentence);
});
