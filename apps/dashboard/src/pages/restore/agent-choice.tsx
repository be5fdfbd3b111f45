import type { ReactNode } from 'react';

import type { Cluster } from '../../api/client';
import { Field } from '../../ui/form';

/** Stands for all members of a Patroni cluster. No agent can have this name. */
export const WHOLE = '*';

export function runsPatroni({ agents }: Cluster): boolean {
  return agents.some(({ patroni }) => patroni !== null);
}

/** The members that have a server of the cluster, and do not only make copies. */
export function hostsOf({ agents }: Cluster): Cluster['agents'] {
  return agents.filter(({ role }) => role !== 'none');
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
        {among.map(({ name, online, role }) => (
          <option key={name} value={name} disabled={!online}>
            {name} ({online ? role.replace('none', 'copies only') : 'silent'})
          </option>
        ))}
      </select>
    </Field>
  );
}
