import type { ReactNode } from 'react';

import type { Cluster } from '../../api/client';
import { Section } from '../../ui/states';
import { Table } from '../../ui/table';

/** The servers that a backup host asks for the primary. What a silent one last saw is not shown. */
export function RemoteHosts({ cluster }: { cluster: Cluster }): ReactNode {
  const member = cluster.agents.find(({ remote, online }) => online && remote?.servers.length);
  if (!member) return null;
  return (
    <Section title="Servers">
      <p className="quiet">The backup host {member.name} reaches them over their connections.</p>
      <Table
        label="Servers"
        rows={member.remote!.servers}
        keyOf={({ address }) => address}
        columns={{
          Address: ({ address }) => <code>{address}</code>,
          State: ({ state }) => state,
          Timeline: ({ timeline }) => timeline ?? '–',
          Note: ({ problem }) => problem ?? '–',
        }}
      />
    </Section>
  );
}
