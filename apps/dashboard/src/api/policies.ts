import { useQuery, type UseQueryResult } from '@tanstack/react-query';

import { api, bodyOf, type Schemas } from './client';

export type Policy = Schemas['PolicyDto'];
export type PolicyPreview = Schemas['PolicyPreviewDto'];

export function getPolicy(name: string): Promise<PolicyPreview> {
  return bodyOf(api.GET('/v1/policies/{name}/preview', { params: { path: { name } } }));
}

export function usePolicy(name: string | null): UseQueryResult<PolicyPreview> {
  return useQuery({
    queryKey: ['policy', name],
    queryFn: () => getPolicy(name!),
    enabled: name !== null,
  });
}
