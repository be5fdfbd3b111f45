import createClient from 'openapi-fetch';

import type { components, paths } from '../../../../dist/openapi';

export type Schemas = components['schemas'];
export type Backup = Schemas['BackupDto'];
export type Cluster = Schemas['ClusterDto'];
export type Workflow = Schemas['WorkflowDto'];
export type WalEvent = Schemas['EventDto'];
export type Problem = Schemas['ErrorDto'];

/** A connection that hangs must not leave old data looking fresh. */
const PATIENCE = 15_000;

export const api = createClient<paths>({
  fetch: (request) => fetch(request, { signal: AbortSignal.timeout(PATIENCE) }),
});

/** Its status is 0 when the API was not reached. */
export class ApiError extends Error {
  constructor(
    readonly status: number,
    readonly problem: Problem,
  ) {
    super(problem.message);
  }
}

const UNREACHABLE: Problem = {
  code: 'CONNECTION_FAILED',
  message: 'the API does not answer',
  facts: {},
  hint: 'The pgmuster command backs up and restores without it.',
};

/** The body of a reply, or else an `ApiError`. */
export async function bodyOf<T>(
  request: Promise<{ data?: T; error?: unknown; response: Response }>,
): Promise<T> {
  const reply = await request.catch(() => undefined);
  if (reply?.response.ok) return reply.data as T;

  // A proxy's error page is not one of ours.
  const problem = reply?.error as Partial<Problem> | undefined;
  throw reply && problem?.code
    ? new ApiError(reply.response.status, problem as Problem)
    : new ApiError(0, UNREACHABLE);
}

export interface Page<T> {
  readonly items: T[];
  readonly nextCursor: string | null;
}

export async function allPages<T>(
  ask: (query: {
    limit: number;
    cursor?: string;
  }) => Promise<{ data?: Page<T>; error?: unknown; response: Response }>,
): Promise<T[]> {
  const items: T[] = [];
  for (let cursor: string | null | undefined; cursor !== null;) {
    const page: Page<T> = await bodyOf(ask({ limit: 1000, cursor }));
    items.push(...page.items);
    cursor = page.nextCursor;
  }
  return items;
}

export function ofCluster(name: string): { params: { path: { name: string } } } {
  return { params: { path: { name } } };
}
