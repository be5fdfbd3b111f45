import { globSync, readFileSync } from 'node:fs';
import { join } from 'node:path';

import { expect, it } from 'vitest';

import { PACKAGE_ROOT } from '#common/installation';

import { graphOf, stepsToRedo, type Graph } from './graphs.js';
import { JOBS, leastRoleFor, roleFor, type JobCall } from './jobs.js';
import { DECLARED_KINDS } from './workflows.js';

const RESTORE = { confirmed: true, stop: true, start: true, dryRun: false, deadline: 0 };
const members = ['a', 'b'].map((agent) => ({ member: agent, agent }));
const pin = (to) => graphOf('pin', { backupId: 'id', pin: to });

it.each<[string, Graph, string]>([
  ['a backup', graphOf('backup', { mode: 'full' }), 'operator'],
  ['a drill', graphOf('drill', {}), 'operator'],
  ['a preview of retention', graphOf('retention', { dryRun: true }), 'operator'],
  ['retention', graphOf('retention', {}), 'admin'],
  ['a pin for good', pin({ note: '', until: null }), 'operator'],
  ['a pin with an end', pin({ note: '', until: 1 }), 'admin'],
  ['an unpin', pin(null), 'admin'],
  ['a dry run of a restore', graphOf('restore', { ...RESTORE, dryRun: true }), 'admin'],
  ['the refresh of a named copy', graphOf('refresh-copy', [{ name: 'a', agent: 'b' }]), 'operator'],
  ['going on after pg_upgrade', graphOf('pg-upgrade', {}), 'admin'],
  ['the removal of a copy', graphOf('remove-copy', { copyId: 'id' }), 'admin'],
])('knows who may ask for %s', (_, graph, role) => {
  expect(roleFor(graph)).toBe(role);
});

it.each(['backup.shred', 'constructor', ''])('keeps the unknown job "%s" for an admin', (job) => {
  const unknown = { job, params: {} } as JobCall;
  expect(roleFor([...graphOf('backup', { mode: 'full' }), unknown])).toBe('admin');
});

it('keeps for an admin the routes that have no harmless request', () => {
  expect(DECLARED_KINDS.filter((kind) => leastRoleFor(kind) === 'admin')).toEqual([
    'delete',
    'restore',
    'open',
    'start',
    'rescue',
    'revert',
    'remove-copy',
  ]);
});

it.each<[string, Graph, string, string]>([
  [
    'a backup without its WAL',
    graphOf('backup', { mode: 'full' }),
    'archive',
    'backup archive validate retention',
  ],
  ['a backup with its WAL', graphOf('backup', { mode: 'full' }), 'validate', 'validate retention'],
  ['a drill', graphOf('drill', {}), 'check', 'restore start check cleanup'],
  [
    'a restore before its swap',
    graphOf('restore', RESTORE),
    'restore',
    'plan verify stop restore start',
  ],
  ['a restore after it', graphOf('restore', RESTORE), 'start', 'start'],
  [
    'an undo before its swap',
    graphOf('restore', { ...RESTORE, undo: true }),
    'undo',
    'plan-undo stop undo start-old',
  ],
  ['an undo after it', graphOf('restore', { ...RESTORE, undo: true }), 'start-old', 'start-old'],
  [
    "a restore of Patroni's members",
    graphOf('restore', { ...RESTORE, members }),
    'rebuild-b',
    'pause rebuild-b resume',
  ],
])('retries %s', (_, graph, failed, redone) => {
  const names = graph.map(({ name }) => name);
  const succeeded = new Set(names.slice(0, names.indexOf(failed)));
  expect([...stepsToRedo(graph, succeeded)].join(' ')).toBe(redone);
});

it("names a job only where it is declared, and as its handler's key", () => {
  const DECLARATIONS = /^libs\/workflows\/src\/(workflows|restore-steps|revert-steps)\.ts$/;
  const names = Object.keys(JOBS).map((name) => name.replace('.', '\\.'));
  const families = names.map((name) => name.replace(/\..*/, '.'));
  const quoted = `['"\`](${[...names, ...families].join('|')})['"\`]`;
  // A key of a table, or a name in a type, decides nothing while the program runs.
  const ofHandler = new RegExp(`^ +(async )?${quoted}[:(]|(StepHandlers|JobParams)<.*?>`, 'gm');
  const anyUse = new RegExp(
    `${quoted}|\\.test\\([\\w.]*\\bjob\\)|\\bjob\\.(startsWith|endsWith|includes)\\(`,
    'g',
  );

  const files = globSync('{apps,libs}/*/src/**/*.{ts,tsx}', { cwd: PACKAGE_ROOT }).filter(
    (file) => !file.endsWith('.test.ts'),
  );
  const usesIn = (file: string) => {
    const text = readFileSync(join(PACKAGE_ROOT, file), 'utf8');
    const rest = file.startsWith('apps/agent/src/steps/') ? text.replace(ofHandler, '') : text;
    return (rest.match(anyUse) ?? []).map((use) => `${file}: ${use}`);
  };

  const [declaring, others] = [true, false].map((wanted) =>
    files.filter((file) => DECLARATIONS.test(file) === wanted).flatMap(usesIn),
  );
  expect(declaring.length).toBeGreaterThanOrEqual(names.length);
  expect(others).toEqual([]);
});
