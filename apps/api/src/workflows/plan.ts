import type { ErrorReport } from '#common/errors';
import type { Graph } from '#workflows/graphs';
import type { Task, WorkflowKind } from '#workflows/workflows';

import type { Placement } from '../clusters/clusters.service.js';
import type { Posting } from '../database/schema.js';

/** A workflow that has yet to be started. */
export interface Plan {
  readonly kind: WorkflowKind;
  readonly task?: Task;
  readonly cluster: Placement;
  readonly request: object;
  readonly graph: Graph;
  readonly posting?: Posting;
  /** Set when the workflow is recorded only to fail at once, with this error. */
  readonly refusal?: ErrorReport;
}
