import { useQuery, type UseQueryResult } from '@tanstack/react-query';

import { allPages, api, type Schemas } from './client';

export type Agent = Schemas['AgentDto'];

export function useAgents(): UseQueryResult<Agent[]> {
  return useQuery({
    queryKey: ['agents'],
    queryFn: () => allPages((query) => api.GET('/v1/agents', { params: { query } })),
  });
}
