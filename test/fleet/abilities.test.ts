/** Whatever the API, `fleet` or the dashboard can do, all three can. The exceptions are in the table, with their reasons. */
import { globSync, readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';

import { describe, expect, it } from 'vitest';

import { mapConcurrently } from '#common/concurrency';
import { ABILITIES, type Ability } from '#settings/abilities';
import { COMMANDS, COMMAND_NAMES } from '#settings/commands';

import { REMEDIES } from '../../apps/dashboard/src/pages/remedies.js';
import { Child } from '../../sandbox/child.js';
import { testSandbox } from '../support/site.js';

const openApi = JSON.parse(readFileSync('dist/openapi.json', 'utf8'));
const operations = Object.entries<object>(openApi.paths).flatMap(([path, methods]) =>
  Object.entries(methods).map(([method, operation]) => ({
    request: `${method.toUpperCase()} ${path}`,
    ...operation,
  })),
);
const pages = globSync('apps/dashboard/src/**/*.{ts,tsx}')
  .filter((file) => !/\.test\.ts$|remedies\.ts$/.test(file))
  .map((file) => readFileSync(file, 'utf8'))
  .join('\n');

const requestsOf = (some: ReadonlyArray<{ request: string }>) =>
  [...new Set(some.map(({ request }) => request))].sort();
const commands = ABILITIES.filter(
  (one): one is Ability & { command: string } => typeof one.command === 'string',
);
const controls = ABILITIES.flatMap((one) =>
  'label' in one.control ? { ...one, ...one.control } : [],
);

it('lists every route of the API, and no other', () => {
  expect(requestsOf(ABILITIES)).toEqual(requestsOf(operations));
});

describe('the fleet commands', () => {
  it('are all listed, each with all its actions', () => {
    const declared = COMMAND_NAMES.filter((name) => name.startsWith('fleet ')).flatMap((name) => [
      name,
      // "fleet policies show" prints what "preview" reads.
      ...(COMMANDS[name].operands?.match(/\b(?!show)[a-z][a-z-]+\b/g) ?? []).map(
        (action) => `${name} ${action}`,
      ),
    ]);
    const listed = commands.map(({ command }) => `fleet ${command} `);
    expect(declared.filter((name) => !listed.some((one) => one.startsWith(`${name} `)))).toEqual(
      [],
    );
  });

  it('each make their request', async () => {
    const sandbox = await testSandbox();
    const id = '20260304T020000Z-78db15';
    const words = {
      '{name}': 'x',
      '{id}': id,
      ID: id,
      NAME: 'x',
      MODE: 'full',
      DATABASE: 'shop',
      XID: '7',
      ROLE: 'viewer',
      AGE: '1d',
      LABELS: 'env=prod',
      CRON: '0 2 * * *',
      URL: 'mailto:dba@example.com',
      FILE: sandbox.path('fleet.yaml'),
    };
    writeFileSync(words.FILE, 'limits: { fleet: 1 }');

    // Each command has a token of its own, by which its requests are told apart.
    const seen = new Map<string, string[]>();
    const thing = { name: 'x', id, clusters: [], revokedAt: null, role: 'viewer', selector: {} };
    const reply = { ...thing, items: [], nextCursor: null, policy: thing, revision: 1, mail: true };
    const recorder = createServer(({ method, url, headers }, response) => {
      const path = url!.split('?')[0];
      seen.get(headers.authorization!)!.push(`${method} ${path}`);
      const isLookedUp = /\/(agents|webhooks|tokens|backups)$/.test(path);
      // What is waited for is refused, so that every command ends.
      response.statusCode = method === 'GET' && !/events|invites\//.test(path) ? 200 : 404;
      const refusal = { code: 'NOT_FOUND', message: 'noted', facts: {}, hint: '' };
      const body = { ...reply, items: isLookedUp ? [thing] : [] };
      response.end(JSON.stringify(response.statusCode === 200 ? body : refusal));
    });
    await new Promise<void>((resolve) => sandbox.use(recorder).listen(0, '127.0.0.1', resolve));
    const PGMUSTER_URL = `http://127.0.0.1:${(recorder.address() as AddressInfo).port}`;

    const missed = await mapConcurrently(
      [...commands.entries()],
      3,
      async ([i, { request, command }]) => {
        const made: string[] = [];
        seen.set(`Bearer token-${i}`, made);
        const args = command.split(' ').map((word) => words[word] ?? word);
        const child = Child.pgmuster(['fleet', ...args], {
          PGMUSTER_URL,
          PGMUSTER_TOKEN: `token-${i}`,
        });
        const { stderr } = await sandbox.use(child).ended;
        const wanted = request.replace(/\{\w+\}/g, (word) => words[word]);
        return made.includes(wanted) ? [] : [`${command} made only ${made.join(', ')}: ${stderr}`];
      },
    );
    expect(missed.flat()).toEqual([]);
  });
});

describe('the dashboard', () => {
  it('makes just the requests that have a control', () => {
    const calls = [...pages.matchAll(/api\.([A-Z]+)\(\s*'([^']+)'/g)].map(([, method, path]) => ({
      request: `${method} ${path}`,
    }));
    const streams = [...pages.matchAll(/EventSource\(`([^`]+)`/g)].map(([, path]) => ({
      request: `GET ${path.replace(/\$\{.*\}/, '{id}')}`,
    }));
    expect(requestsOf([...calls, ...streams])).toEqual(requestsOf(controls));
  });

  it('has each control that a hint or a reason leads to, and its page', () => {
    const remedies = Object.values(REMEDIES)
      .flat()
      .filter((remedy) => typeof remedy !== 'symbol')
      .map((remedy) => (typeof remedy === 'string' ? { label: remedy, page: '/' } : remedy));
    const routes = [...pages.matchAll(/\bpath: '([^']+)'/g)].map(
      ([, path]) => `/${path.replace(/:(\w+)/g, '{$1}')}`,
    );
    const isShown = (label: string) =>
      new RegExp(`(^ *|['">])${label}( *$|['"<:]| <)`, 'm').test(pages);

    const lacking = [...controls, ...remedies].filter(
      ({ label, page }) => !isShown(label) || !['/', ...routes].includes(page.split('?')[0]),
    );
    expect(lacking).toEqual([]);
  });

  /** The fields of requests that no page sets, and why. */
  const LEFT_OUT = {
    compressData: "Compression is the default, and the agent's file is the place to turn it off.",
    prune: 'A page removes one policy at a time.',
    policies: 'A page saves one policy at a time.',
  };

  it('names each field of those requests', () => {
    const fields = operations
      .filter(({ request }) => requestsOf(controls).includes(request))
      .map(({ requestBody }) => requestBody?.content['application/json'].schema.$ref)
      .filter(Boolean)
      .flatMap((name) =>
        Object.keys(openApi.components.schemas[name.split('/').at(-1)].properties),
      );
    expect(fields.length).toBeGreaterThan(50);
    const unnamed = fields.filter((field) => !new RegExp(`\\b${field}\\b`).test(pages));
    expect(unnamed.filter((field) => !(field in LEFT_OUT))).toEqual([]);
  });
});
