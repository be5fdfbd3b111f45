import type { JobsOptions, Queue } from 'bullmq';
import * as v from 'valibot';

import { ArchiverStatusSchema } from '#catalog/archiver-status';
import { BackupSummarySchema } from '#catalog/backup-summary';
import { TimelineSummarySchema } from '#catalog/windows';
import { SECOND } from '#common/units';

import { ErrorReportSchema } from './failure.js';
import { NAME_PATTERN } from './names.js';

export const HEARTBEAT_INTERVAL = 5 * SECOND;

const Name = v.pipe(v.string(), v.regex(NAME_PATTERN));

/** What reaches the API through the report queue, in order. */
export const ReportSchema = v.variant('kind', [
  v.object({
    kind: v.literal('heartbeat'),
    agent: Name,
    host: v.string(),
    version: v.string(),
    clusters: v.array(
      v.object({
        name: Name,
        pgdata: v.string(),
        labels: v.record(v.string(), v.string()),
        /** Why the agent cannot read the cluster's repository. */
        problem: v.nullable(ErrorReportSchema),
        archiver: v.nullable(ArchiverStatusSchema),
      }),
    ),
  }),
  v.object({
    kind: v.literal('catalog'),
    agent: Name,
    cluster: Name,
    backups: v.array(BackupSummarySchema),
    timelines: v.array(TimelineSummarySchema),
  }),
  /** Something in a workflow has changed; the API reads what from the jobs themselves. */
  v.object({
    kind: v.literal('workflow'),
    workflowId: v.pipe(v.string(), v.uuid()),
    closing: v.optional(v.boolean()),
  }),
]);

export type Report = v.InferOutput<typeof ReportSchema>;

export async function sendReport(queue: Queue, report: Report): Promise<void> {
  const options: JobsOptions = { removeOnComplete: true, removeOnFail: 100, attempts: 3 };
  // While the API is away, one waiting heartbeat for each agent is enough.
  if (report.kind === 'heartbeat') options.deduplication = { id: `heartbeat-${report.agent}` };
  await queue.add(report.kind, report, options);
}
