import type { JobName } from '#workflows/jobs';

import { accidentSteps } from './accidents.js';
import { backupSteps } from './backup.js';
import { combineSteps } from './combine.js';
import { copySteps } from './copies.js';
import { deleteSteps } from './delete.js';
import { clearScratch, drillSteps } from './drill.js';
import { generationSteps } from './generation.js';
import { mirrorSteps } from './mirror.js';
import { openSteps } from './open.js';
import { patroniSteps } from './patroni.js';
import { pinSteps } from './pin.js';
import { restoreSteps } from './restore.js';
import { retentionSteps } from './retention.js';
import { revertSteps } from './revert.js';
import type { HostContext, StepHandler } from './step.js';
import { upgradeSteps } from './upgrade.js';
import { validateSteps } from './validate.js';

/** These jobs open no repository, so they work while it is away. */
export const HOST_HANDLERS = {
  'drill.cleanup': clearScratch,
  'rescue.cleanup': clearScratch,
  'revert.cleanup': clearScratch,
  'agent.report': ({ reportAnew }) => reportAnew(),
} satisfies Partial<Record<JobName, (context: HostContext) => Promise<void>>>;

type HostJob = keyof typeof HOST_HANDLERS;

export function isHostJob(job: JobName): job is HostJob {
  return job in HOST_HANDLERS;
}

/** A job without a handler does not compile. */
export const HANDLERS: { readonly [Name in Exclude<JobName, HostJob>]: StepHandler<Name> } = {
  ...backupSteps,
  ...combineSteps,
  ...generationSteps,
  ...validateSteps,
  ...retentionSteps,
  ...deleteSteps,
  ...restoreSteps,
  ...openSteps,
  ...drillSteps,
  ...accidentSteps,
  ...revertSteps,
  ...copySteps,
  ...pinSteps,
  ...upgradeSteps,
  ...mirrorSteps,
  ...patroniSteps,
};
