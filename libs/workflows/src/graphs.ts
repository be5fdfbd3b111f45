import type { StepTraits } from './declaration.js';
import { traitsOf, type JobCall } from './jobs.js';
import { WORKFLOWS, type DeclaredKind, type KeepLimits } from './workflows.js';

export type Step = JobCall & StepTraits;

/** The steps of a workflow in an order in which they can run. The last is the root of the flow. */
export type Graph = readonly Step[];

/** What a workflow's steps are made from. */
export type GraphInput<Kind extends DeclaredKind> = Parameters<
  (typeof WORKFLOWS)[Kind]['steps']
>[0];

export function graphOf<Kind extends DeclaredKind>(
  kind: Kind,
  input: GraphInput<Kind>,
  limits: KeepLimits = {},
): Graph {
  const declared: ReadonlyArray<(JobCall & Partial<StepTraits>) | false> = WORKFLOWS[kind].steps(
    input as never,
    limits,
  );
  const named = declared
    .filter((step) => step !== false)
    .map((step) => ({ name: step.job.slice(step.job.indexOf('.') + 1), ...step }));
  return named.map((step, i) => ({ after: i === 0 ? [] : [named[i - 1]!.name], ...step }));
}

/** Whether the workflow has a step that makes its work stand, and that step has yet to succeed. */
export function awaitsCommit(graph: Graph, succeeded: ReadonlySet<string>): boolean {
  return graph.some((step) => traitsOf(step).commits && !succeeded.has(step.name));
}

/** The steps that a retry runs: those that have not succeeded, and those whose work has been undone. */
export function stepsToRedo(graph: Graph, succeeded: ReadonlySet<string>): Set<string> {
  const isUncommitted = awaitsCommit(graph, succeeded);
  const isUndone = (step: Step): boolean => {
    const { redo } = traitsOf(step);
    return redo === 'always' || (redo === 'until committed' && isUncommitted);
  };
  return new Set(
    graph.filter((step) => !succeeded.has(step.name) || isUndone(step)).map(({ name }) => name),
  );
}

/** Whether the workflow runs on several agents, stage by stage. */
export function isStaged(graph: Graph): boolean {
  return graph[0]?.stage !== undefined;
}

/** The names of all the steps that must end before this one. */
export function ancestorsOf(graph: Graph, step: Step): Set<string> {
  const names = new Set(step.after);
  for (const { name, after } of graph.toReversed()) {
    if (names.has(name)) for (const earlier of after) names.add(earlier);
  }
  return names;
}

export function stageOf(graph: Graph, step: Step): Graph {
  return graph.filter(({ stage }) => stage?.name === step.stage?.name);
}
