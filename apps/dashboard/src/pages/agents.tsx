import { useQuery } from '@tanstack/react-query';
import type { ReactNode } from 'react';
import { Link } from 'react-router';

import { useAgents } from '../api/agents';
import { api, bodyOf } from '../api/client';
import { useMay } from '../shell/session';
import { Empty, Heading, Loaded, Section } from '../ui/states';
import { Table } from '../ui/table';
import { Age, Status } from '../ui/values';
import { ForgetButton } from './forget-agent';
import { InviteButton, OpenInvitations } from './invitations';

export function AgentsPage(): ReactNode {
  const isFleetAdmin = useMay('fleet admin');
  const agents = useAgents();
  const key = useQuery({
    queryKey: ['server-key'],
    queryFn: () => bodyOf(api.GET('/v1/server-key')),
    refetchInterval: false,
  });
  const clusters = [...new Set(agents.data?.flatMap((agent) => agent.clusters))].sort();

  return (
    <>
      <Heading title="Agents">{isFleetAdmin && <InviteButton clusters={clusters} />}</Heading>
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
                    {!online && isFleetAdmin && <ForgetButton name={name} />}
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
      {isFleetAdmin && <OpenInvitations />}
      {key.data && (
        <Section title="Server key">
          <p>
            A host that is invited gets its file written. One that is written by hand needs this
            line: <code>serverKey: {key.data.key}</code>
          </p>
        </Section>
      )}
    </>
  );
}
