import type { ReactNode } from 'react';

import type { Cluster } from '../../api/client';
import { Field } from '../../ui/form';

/** Stands for all members of a Patroni cluster. No agent can have this name. */
export const WHOLE = '*';

export function runsPatroni({ agents }: Cluster): boolean {
  return agents.some(({ patroni }) => patroni !== null);
}

/** It has no data directory of the cluster, and so can replace none. */
export function makesOnlyCopies({ role, remote }: Cluster['agents'][number]): boolean {
  return role === 'none' || remote !== null;
}

/** The members that have a data directory of the cluster. */
export function hostsOf({ agents }: Cluster): Cluster['agents'] {
  return agents.filter((member) => !makesOnlyCopies(member));
}

export function AgentChoice({
  cluster,
  among,
  value,
  onChange,
  help,
}: {
  cluster: Cluster;
  among: Cluster['agents'];
  value: string;
  onChange: (agent: string) => void;
  help?: string;
}): ReactNode {
  return (
    <Field label="On the agent" help={help}>
      <select value={value} onChange={({ target }) => onChange(target.value)}>
        {value === '' && <option value="">Choose one</option>}
        {runsPatroni(cluster) && <option value={WHOLE}>all: the whole Patroni cluster</option>}
        {among.map((member) => (
          <option key={member.name} value={member.name} disabled={!member.online}>
            {member.name} (
            {!member.online ? 'silent' : makesOnlyCopies(member) ? 'copies only' : member.role})
          </option>
        ))}
      </select>
    </Field>
  );
}
