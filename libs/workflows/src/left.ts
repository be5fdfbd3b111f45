/** What a restore or an undo has left when it has failed or was cancelled. */
import * as v from 'valibot';

/**
 * - "as it was": the directory holds what it held before.
 * - "restored": it holds the restored cluster, which has not opened.
 * - "opened": that has opened, or has begun to follow its primary.
 * - "undone": the undo has put the kept cluster back.
 * - "incomplete": it holds no cluster that can start.
 */
export const LEFT_CLUSTERS = [
  'as it was',
  'restored',
  'opened',
  'undone',
  'incomplete',
  'unknown',
] as const;

export const LEFT_SERVERS = ['untouched', 'running', 'stopped', 'unknown'] as const;

export const LeftSchema = v.object({
  cluster: v.picklist(LEFT_CLUSTERS),
  server: v.picklist(LEFT_SERVERS),
  pgdata: v.nullable(v.string()),
  /** A cluster is kept, which an undo puts back. */
  canUndo: v.boolean(),
  /** Patroni stays paused for this restore. */
  paused: v.boolean(),
  /** What has kept the old server from running again. */
  problem: v.nullable(v.string()),
});

export type Left = v.InferOutput<typeof LeftSchema>;

export const UNTOUCHED: Left = {
  cluster: 'as it was',
  server: 'untouched',
  pgdata: null,
  canUndo: false,
  paused: false,
  problem: null,
};

export const UNKNOWN: Left = { ...UNTOUCHED, cluster: 'unknown', server: 'unknown' };

/** For a person: the state in a sentence, and what to do next. */
export function describeLeft(
  left: Left,
  workflow: { readonly id: string; readonly cluster: string },
): { message: string; hint: string; isHarmless: boolean } {
  const { cluster, server, paused, problem } = left;
  const message = [
    stateOf(left),
    paused && 'Patroni stays paused, and its replicas may be stopped',
    problem !== null && `the old server is not back, since ${problem}`,
  ];
  return {
    message: message.filter(Boolean).join('; '),
    hint: nextStepOf(left, workflow),
    isHarmless:
      cluster === 'as it was' && !paused && (server === 'running' || server === 'untouched'),
  };
}

function stateOf({ cluster, server, pgdata }: Left): string {
  if (server === 'untouched') return 'nothing was changed, and no server was stopped';
  const place = pgdata === null ? 'the destination' : `"${pgdata}"`;
  const itsServer = {
    running: 'its server is running',
    stopped: 'ITS SERVER IS STOPPED',
    unknown: 'its server may be stopped',
  }[server];

  return {
    'as it was': `the cluster in ${place} is as it was, and ${itsServer}`,
    restored: `the restored cluster is in ${place} and has not opened; ${server === 'running' ? 'its server goes on recovering, and may open' : itsServer}`,
    opened: `the restored cluster in ${place} has opened, and ${itsServer}`,
    undone: `the old cluster is back in ${place}, and ${itsServer}`,
    incomplete: `${place} is half written, and NO SERVER CAN START THERE`,
    unknown: `it is not known which cluster ${place} holds, and ${itsServer}`,
  }[cluster];
}

function nextStepOf(
  { cluster, server, canUndo, paused }: Left,
  workflow: { readonly id: string; readonly cluster: string },
): string {
  const retry = `POST /v1/workflows/${workflow.id}/retry with \`confirm\` "${workflow.cluster}"`;
  const undo = canUndo
    ? ` POST /v1/clusters/${workflow.cluster}/restores with \`undo\` puts the old cluster back${paused ? '' : ', and with `start` starts it'}.`
    : '';
  if (paused) return `${retry} goes on.${undo} Do not resume Patroni by hand before that.`;

  const start =
    server === 'stopped' ? `POST /v1/clusters/${workflow.cluster}/starts starts it. ` : '';
  return {
    'as it was': `${start}${retry} begins again.`,
    restored: `${retry} takes it on to its target.${undo}`,
    opened: `Clients may have written to it. ${retry} goes on, and checks where it has landed.${undo}`,
    undone: server === 'running' ? 'Nothing more needs doing.' : `${start}Or ${retry} goes on.`,
    incomplete: `${retry} writes it again.${undo || ' The old cluster was not kept.'}`,
    unknown: `Its agent was away, or is of version 0.2.0 or older, or another restore was at work, or the API's host was lost. GET /v1/clusters/${workflow.cluster} shows whether the server runs. ${retry} goes on.${undo}`,
  }[cluster];
}
