import {
  MutationCache,
  QueryCache,
  QueryClient,
  useQuery,
  type UseQueryResult,
} from '@tanstack/react-query';

import {
  ApiError,
  allPages,
  api,
  bodyOf,
  ofCluster,
  type Backup,
  type Cluster,
  type Workflow,
} from './client';

export const SESSION = ['session'];

function signOutIfRefused(error: Error): void {
  if (error instanceof ApiError && error.status === 401) forgetSession();
}

export const queryClient: QueryClient = new QueryClient({
  queryCache: new QueryCache({ onError: signOutIfRefused }),
  mutationCache: new MutationCache({ onError: signOutIfRefused }),
  // The browser's idea of being offline says nothing of an API on the same network.
  defaultOptions: {
    queries: { retry: false, refetchInterval: 5000, networkMode: 'always' },
    mutations: { networkMode: 'always' },
  },
});

/** The next person to sign in may be allowed to see less. */
export function forgetSession(): void {
  queryClient.setQueryData(SESSION, null);
  queryClient.removeQueries({ predicate: ({ queryKey }) => queryKey[0] !== SESSION[0] });
}

export function useCluster(name: string): UseQueryResult<Cluster> {
  return useQuery({
    queryKey: ['cluster', name],
    queryFn: () => bodyOf(api.GET('/v1/clusters/{name}', ofCluster(name))),
  });
}

/** Newest first, without the deleted ones. */
export function useBackups(name: string): UseQueryResult<Backup[]> {
  return useQuery({
    queryKey: ['backups', name],
    queryFn: async () => {
      const all = await allPages((query) =>
        api.GET('/v1/clusters/{name}/backups', { params: { path: { name }, query } }),
      );
      return all.filter(({ status }) => status !== 'DELETED');
    },
    refetchInterval: 15_000,
  });
}

export function getWorkflow(id: string): Promise<Workflow> {
  return bodyOf(api.GET('/v1/workflows/{id}', { params: { path: { id } } }));
}

/** Waits for a short workflow, such as a dry run, and fails as it does. */
export async function outcomeOf(started: Promise<Workflow>): Promise<Workflow> {
  const askedAt = Date.now();
  let workflow = await started;
  for (let pause = 150; workflow.finishedAt === null; pause = Math.min(2000, pause * 1.3)) {
    if (workflow.state === 'queued' && Date.now() - askedAt > 30_000) {
      const hint = `It is still queued, as the workflow ${workflow.id}. See whether the agent ${workflow.agent} is online.`;
      throw new ApiError(200, {
        code: 'AGENT_OFFLINE',
        message: 'the agent has not answered',
        facts: {},
        hint,
      });
    }
    await new Promise((resolve) => setTimeout(resolve, pause));
    workflow = await getWorkflow(workflow.id);
  }
  if (workflow.state === 'succeeded') return workflow;
  throw new ApiError(
    200,
    workflow.error ?? {
      code: 'CANCELLED',
      message: 'it was cancelled',
      facts: {},
      hint: 'Ask again.',
    },
  );
}
