import { useMutation, useQuery } from '@tanstack/react-query';
import type { ReactNode } from 'react';
import { Link } from 'react-router';

import { allPages, api, bodyOf } from '../api/client';
import { useMay } from '../shell/session';
import { Empty, Failure, Heading, Loaded, Section } from '../ui/states';
import { Table } from '../ui/table';
import { Age, Status } from '../ui/values';

export function AgentsPage(): ReactNode {
  const mayForget = useMay('fleet admin');
  const agents = useQuery({
    queryKey: ['agents'],
    queryFn: () => allPages((query) => api.GET('/v1/agents', { params: { query } })),
  });
  const key = useQuery({
    queryKey: ['server-key'],
    queryFn: () => bodyOf(api.GET('/v1/server-key')),
    refetchInterval: false,
  });
  const forget = useMutation({
    mutationFn: (name: string) =>
      bodyOf(api.DELETE('/v1/agents/{name}', { params: { path: { name } } })),
    onSuccess: () => agents.refetch(),
  });

  return (
    <>
      <Heading title="Agents" />
      <Failure error={forget.error} />
      <Loaded query={agents}>
        {(all) =>
          all.length === 0 ? (
            <Empty>No agent has reported yet.</Empty>
          ) : (
            <Table
              label="Agents"
              rows={all.toSorted((a, b) => Number(a.online) - Number(b.online))}
              keyOf={({ name }) => name}
              columns={{
                Agent: ({ name }) => <strong>{name}</strong>,
                State: ({ name, online }) => (
                  <span>
                    <Status of={online ? 'online' : 'silent'} />{' '}
                    {!online && mayForget && (
                      <button
                        onClick={() =>
                          confirm(
                            `Forget ${name}? Clusters that only it serves leave the fleet. No backup is deleted.`,
                          ) && forget.mutate(name)
                        }
                      >
                        Forget
                      </button>
                    )}
                  </span>
                ),
                'Last heard': ({ lastSeenAt }) => <Age at={lastSeenAt} />,
                Host: ({ host }) => host,
                Version: ({ version }) => version,
                Reports: ({ signed }) => (signed ? 'signed' : 'unsigned'),
                Clusters: ({ clusters, refusedClusters }) => (
                  <span className="links">
                    {clusters.map((name) => (
                      <Link key={name} to={`/clusters/${name}`}>
                        {name}
                      </Link>
                    ))}
                    {refusedClusters.map((name) => (
                      <span key={name}>{name} (refused)</span>
                    ))}
                  </span>
                ),
              }}
            />
          )
        }
      </Loaded>
      {key.data && (
        <Section title="Adding an agent">
          <p>
            <code>pgmuster fleet invite</code> prints the command that a host joins with. A file
            that is written by hand needs this line: <code>serverKey: {key.data.key}</code>
          </p>
        </Section>
      )}
    </>
  );
}
