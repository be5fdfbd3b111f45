// The build takes these from the declarations of the workflows.
declare const WORKFLOW_KINDS: ReadonlyArray<import('./api/client').Workflow['kind']>;
declare const TASKS: ReadonlyArray<keyof import('./api/client').Schemas['SchedulesDto']>;
declare const PAGE_TERMS: import('./page-terms').Terms;
