import { useInfiniteQuery } from '@tanstack/react-query';
import type { ReactNode } from 'react';

import { api, bodyOf } from '../api/client';
import { Loaded, Section } from '../ui/states';
import { Table } from '../ui/table';
import { Time } from '../ui/values';

export function AuditLog(): ReactNode {
  const audit = useInfiniteQuery({
    queryKey: ['audit'],
    queryFn: ({ pageParam: cursor }) =>
      bodyOf(api.GET('/v1/audit', { params: { query: { cursor, limit: 50 } } })),
    initialPageParam: undefined as string | undefined,
    getNextPageParam: ({ nextCursor }) => nextCursor,
    select: ({ pages }) => pages.flatMap(({ items }) => items),
  });

  return (
    <Section title="Audit log">
      <Loaded query={audit}>
        {(entries) => (
          <Table
            label="Audit log"
            rows={entries}
            step={50}
            more={audit.hasNextPage && audit.fetchNextPage}
            keyOf={({ id }) => id}
            columns={{
              When: ({ at }) => <Time at={at} />,
              Who: ({ actor, address }) => (
                <span>
                  {actor} <span className="quiet">{address}</span>
                </span>
              ),
              What: ({ method, path, body }) => (
                <span className="wide">
                  {method} {path}{' '}
                  {Object.keys(body).length > 0 && (
                    <code>{JSON.stringify(body).slice(0, 300)}</code>
                  )}
                </span>
              ),
              Reply: ({ status }) =>
                status === null ? (
                  'none'
                ) : (
                  <span className="unbroken">
                    {status} {status < 400 ? 'accepted' : <strong>refused</strong>}
                  </span>
                ),
            }}
          />
        )}
      </Loaded>
    </Section>
  );
}
