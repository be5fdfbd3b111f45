import { expect, it } from 'vitest';

import { graphOf } from '#workflows/graphs';
import { UNTOUCHED } from '#workflows/left';

import { leftBy } from './left-by.js';
import { queuedStep } from './step-state.js';
import type { StepDto } from './workflow.dto.js';

const PARAMS = { confirmed: true, stop: true, start: true, dryRun: false, deadline: 0 };
const PLAN = { plan: { wayBack: { possible: true } } };
const BACK = { ...UNTOUCHED, server: 'running' };

/** A restore that was cancelled at the step `at`, of which `change` says more. */
function cancelledAt(at: string, change: Partial<StepDto> = {}, run = 1, params = {}) {
  const graph = graphOf('restore', { ...PARAMS, ...params });
  const index = graph.findIndex(({ name }) => name === at);
  const steps = graph.map((step, i): StepDto => ({
    ...queuedStep(step),
    ...(i < index ? { state: 'succeeded', attempts: 1, result: PLAN } : { state: 'cancelled' }),
    ...(i === index && change),
  }));
  return { graph, steps, run, state: 'cancelled' as const };
}

it.each([
  ['before the stop', cancelledAt('stop'), 'untouched', false],
  ['before the stop of a second run', cancelledAt('stop', {}, 2), 'unknown', false],
  ['during the stop, with no word', cancelledAt('stop', { attempts: 1 }), 'unknown', false],
  ['before the swap, with no word', cancelledAt('restore'), 'unknown', false],
  ['after the swap, with no word', cancelledAt('start'), 'unknown', true],
  ["with its agent's word", cancelledAt('start', { result: { left: BACK } }), 'running', false],
  [
    'with a word that cannot be true',
    cancelledAt('start', { result: { left: UNTOUCHED } }),
    'unknown',
    true,
  ],
  [
    "with a newer agent's word",
    cancelledAt('restore', { result: { left: { ...BACK, cluster: 'new' } } }),
    'unknown',
    false,
  ],
])('knows what a restore has left that was cancelled %s', (_, workflow, server, canUndo) => {
  expect(leftBy(workflow)).toMatchObject({ server, canUndo });
});

it('says nothing of a dry run, or of a restore that goes on', () => {
  expect(leftBy(cancelledAt('plan', {}, 1, { dryRun: true }))).toBeUndefined();
  expect(leftBy({ ...cancelledAt('start'), state: 'running' })).toBeUndefined();
});
