import { useQuery } from '@tanstack/react-query';
import { useEffect, useRef, type ReactNode } from 'react';
import { Link } from 'react-router';

import { allPages, api } from '../../api/client';
import { Empty, Loaded, Section } from '../../ui/states';
import { Table } from '../../ui/table';
import { Age, Status, Time } from '../../ui/values';

export function Deliveries({ name }: { name: string }): ReactNode {
  const deliveries = useQuery({
    queryKey: ['alerts', name],
    queryFn: () =>
      allPages((query) =>
        api.GET('/v1/webhooks/{name}/deliveries', { params: { path: { name }, query } }),
      ),
  });
  // On a phone the list begins far below the button that has opened it.
  const place = useRef<HTMLDivElement>(null);
  useEffect(() => place.current?.focus(), []);

  return (
    <div ref={place} tabIndex={-1}>
      <Section title={`Deliveries to ${name}`}>
        <Loaded query={deliveries}>
          {(all) =>
            all.length === 0 ? (
              <Empty>Nothing has been sent yet. Send a test.</Empty>
            ) : (
              <Table
                label={`Deliveries to ${name}`}
                rows={all}
                step={20}
                keyOf={({ id }) => id}
                columns={{
                  When: ({ createdAt }) => <Time at={createdAt} />,
                  Event: ({ type, cluster, summary }) => (
                    <span className="wide">
                      {cluster === null || type === 'cluster.removed' ? (
                        summary
                      ) : (
                        <Link to={`/clusters/${cluster}`}>{summary}</Link>
                      )}
                    </span>
                  ),
                  State: ({ state, error, nextAt }) => (
                    <span className="wide">
                      <Status of={state} /> {error}
                      {state === 'dropped' && '; a later event took its place'}
                      {nextAt && (
                        <>
                          ; next attempt <Age at={nextAt} />
                        </>
                      )}
                    </span>
                  ),
                  Attempts: ({ attempts }) => attempts,
                }}
              />
            )
          }
        </Loaded>
      </Section>
    </div>
  );
}
