import {
  useInfiniteQuery,
  type InfiniteData,
  type UseInfiniteQueryResult,
} from '@tanstack/react-query';

import type { paths } from '../../../../dist/openapi';
import { api, bodyOf, type Schemas } from './client';

type EventList = Schemas['EventListDto'];
type Question = NonNullable<paths['/v1/clusters/{name}/events']['get']['parameters']['query']>;

/** Its data is all pages so far, as one list. */
export type EventsQuery = UseInfiniteQueryResult<EventList>;

/** Each look has an agent read WAL, so it is not repeated unasked. */
export function useEvents(name: string, question: Question, enabled: boolean): EventsQuery {
  return useInfiniteQuery({
    queryKey: ['events', name, question],
    queryFn: async ({ pageParam: cursor, signal }) => {
      for (;;) {
        const params = { path: { name }, query: { ...question, cursor } };
        const reply = await bodyOf(api.GET('/v1/clusters/{name}/events', { params }));
        if ('items' in reply) return reply;
        signal.throwIfAborted();
      }
    },
    initialPageParam: undefined as string | undefined,
    getNextPageParam: ({ nextCursor }) => nextCursor,
    select: joined,
    enabled,
    refetchInterval: false,
    refetchOnWindowFocus: false,
  });
}

function joined({ pages }: InfiniteData<EventList>): EventList {
  return {
    ...pages.at(-1)!,
    items: pages.flatMap(({ items }) => items),
    tables: pages.flatMap(({ tables = [] }) => tables),
    warnings: [...new Set(pages.flatMap(({ warnings }) => warnings))],
  };
}
