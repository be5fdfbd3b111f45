import type { WorkflowKind } from './workflows.js';

/** What a title is made from. */
export interface Titled {
  readonly kind: WorkflowKind;
  readonly request: object;
  readonly steps: ReadonlyArray<{ readonly result: object | null }>;
}

/** The fields of requests that change what a workflow is. */
interface Request {
  readonly mode?: string;
  readonly dryRun?: boolean;
  readonly undo?: boolean;
  readonly forgetOld?: boolean;
  readonly standby?: boolean;
  readonly pgdata?: string;
  readonly confirm?: string;
  readonly mirror?: string;
  readonly copy?: string;
  readonly database?: string;
  readonly pin?: object | null;
}

/** The results of all steps, merged. */
interface Results {
  /** What a backup has turned out to be. */
  readonly mode?: string;
  /** Only a copy is given a port. */
  readonly plan?: { readonly port?: number };
}

/** A kind that is not here is called by its own name. */
const TITLES: Partial<Record<WorkflowKind, (request: Request, results: Results) => string>> = {
  backup: ({ mode: asked }, { mode = asked }) =>
    mode === asked ? `${mode} backup` : `${mode} backup (asked as ${asked})`,
  'fleet-backup': ({ mode }) => `${mode} fleet backup`,
  restore: titleOfRestore,
  'pg-upgrade': () => 'first backup after pg_upgrade',
  open: () => 'opening',
  revert: ({ database }) => `revert in the database ${database}`,
  drill: ({ mirror }) => (mirror === undefined ? 'drill' : `drill from the mirror ${mirror}`),
  pin: ({ pin }) => (pin === null ? 'unpin' : 'pin'),
  delete: () => 'deletion of a backup',
  validate: () => 'validation',
  'refresh-copy': ({ copy }) =>
    `refresh of ${copy === undefined ? 'the named copies' : `the copy ${copy}`}`,
  'remove-copy': () => 'removal of a copy',
  upgrade: () => 'format upgrade',
  events: () => 'search for events',
};

/** What a workflow is called in every list, page and report. It begins in lower case. */
export function titleOf({ kind, request, steps }: Titled): string {
  const results: Results = Object.fromEntries(
    steps.flatMap(({ result }) => Object.entries(result ?? {})),
  );
  const title = TITLES[kind]?.(request, results) ?? kind.replaceAll('-', ' ');
  return isDryRun(request) ? `${title} (dry run)` : title;
}

export function isDryRun({ dryRun }: Request): boolean {
  return dryRun === true;
}

function titleOfRestore(request: Request, { plan }: Results): string {
  const { undo, forgetOld, standby, pgdata, confirm } = request;
  if (forgetOld) return 'removal of the kept cluster';
  if (undo) return 'undo';
  if (standby) return 'restore as a standby';
  // A confirmed directory may be the cluster's own, and then only the plan tells.
  const isCopy = pgdata !== undefined && (confirm === undefined || plan?.port !== undefined);
  return isCopy ? 'restore as a copy' : 'restore';
}
