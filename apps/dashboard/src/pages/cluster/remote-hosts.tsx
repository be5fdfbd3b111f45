import type { ReactNode } from 'react';

import type { Cluster } from '../../api/client';
import { formatSize } from '../../format';
import { Section } from '../../ui/states';
import { Table } from '../../ui/table';
import { Age, Facts } from '../../ui/values';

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

/** A backup host cannot see the archiver's backlog, so its stream takes the archiver's place on the page. */
export function RemoteStream({ of: { archiver } }: { of: Cluster }): ReactNode {
  const stream = archiver?.stream;
  return (
    <Section title="Stream">
      {stream ? (
        <Facts
          of={{
            State: stream.state,
            Slot: <code>{stream.slot}</code>,
            'It keeps': stream.lagBytes !== null && `${formatSize(stream.lagBytes)} of WAL`,
            'All commits stored': <Age at={stream.storedUntil} otherwise="not known" />,
            Problem: stream.problem,
          }}
        />
      ) : (
        <p className="quiet">The agent sees none.</p>
      )}
    </Section>
  );
}
