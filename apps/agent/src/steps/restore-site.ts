import { randomUUID } from 'node:crypto';

import * as v from 'valibot';

import type { RestoreRequest } from '#engine/restore/restore-request';
import type { StoppedServer } from '#engine/restore/stopped-server';
import type { ServerLocation } from '#postgres/server/pg-ctl';
import { RESTORE_PATIENCE } from '#workflows/jobs';
import type { RestoreParams } from '#workflows/restore-steps';

import type { LedgerEntry } from '../restore-ledger.js';
import { memberServer } from './member-files.js';
import type { StepContext } from './step.js';

/** Differs at each start of the agent. */
export const THIS_PROCESS = randomUUID();

const SiteSchema = v.object({
  pgdata: v.string(),
  pgconfPath: v.optional(v.string()),
  copyPort: v.optional(v.number()),
  /** The run and the process that were last at work there. Unset once a clean-up has been. */
  busy: v.optional(v.object({ run: v.number(), process: v.string() })),
  /** The server that ran there, from just before it is stopped until the clean-up. */
  stopped: v.optional(
    v.object({ port: v.optional(v.number()), fingerprint: v.optional(v.string()) }),
  ),
});

/** Where a restore has begun to change things. With this, a clean-up needs no repository. */
export type RestoreSite = v.InferOutput<typeof SiteSchema>;

export function siteIn({ done }: LedgerEntry): RestoreSite | undefined {
  return v.is(SiteSchema, done['site']) ? done['site'] : undefined;
}

/** Before each step that stops, replaces or starts anything. */
export function noteSite(
  { ledger, workflowId, run }: StepContext,
  { pgdata, pgconfPath, copyPort }: RestoreRequest,
  stopped?: StoppedServer,
): Promise<void> {
  return ledger.update(workflowId, (entry) => {
    const site: RestoreSite = {
      pgdata,
      pgconfPath,
      copyPort,
      busy: { run, process: THIS_PROCESS },
      stopped: stopped ?? siteIn(entry)?.stopped,
    };
    return { done: { ...entry.done, site }, continueBy: Date.now() + RESTORE_PATIENCE };
  });
}

/** The agent file's commands are for the cluster itself, never for a copy. */
export async function serverOf(
  context: Pick<StepContext, 'cluster' | 'ledger'>,
  { members }: RestoreParams,
  { pgdata, copyPort }: Pick<RestoreRequest, 'pgdata' | 'copyPort'>,
): Promise<ServerLocation> {
  if (members) return memberServer(context, pgdata);
  const { cluster } = context;
  return { pgBin: cluster.pgBin, pgdata, ...(copyPort === undefined && cluster.commands) };
}
