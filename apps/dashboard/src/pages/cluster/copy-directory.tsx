import { useEffect, useRef, useState, type ReactNode } from 'react';

import type { Cluster } from '../../api/client';
import { useZone } from '../../shell/preferences';
import { formatTime } from '../../time';
import { Field } from '../../ui/form';

interface CopyDirectoryProps {
  readonly cluster: Cluster;
  /** The agent that is to make the copy. Empty while none is chosen. */
  readonly agent: string;
  readonly value: string;
  readonly onChange: (directory: string) => void;
}

/** The field for a copy's directory. It proposes a new one, unless the user has typed their own. */
export function CopyDirectory({ cluster, agent, value, onChange }: CopyDirectoryProps): ReactNode {
  const roots = cluster.agents.find(({ name }) => name === agent)?.restoreRoots;
  const zone = useZone();
  const [stamp] = useState(() =>
    formatTime(Date.now(), zone).replace(/[-:]/g, '').replace(' ', '-'),
  );
  const proposal = roots?.[0] ? `${roots[0].replace(/\/$/, '')}/${cluster.name}-${stamp}` : '';

  // Each agent's proposal is made once, so that a field which the user has emptied stays empty.
  const proposed = useRef('');
  useEffect(() => {
    if (proposal === proposed.current) return;
    if (value === '' || value === proposed.current) onChange(proposal);
    proposed.current = proposal;
  }, [proposal, value, onChange]);

  return (
    <Field label="Directory" help={helpFor(agent, roots)}>
      <input
        className="long"
        spellCheck={false}
        value={value}
        onChange={({ target }) => onChange(target.value)}
      />
    </Field>
  );
}

function helpFor(agent: string, roots: readonly string[] | null | undefined): ReactNode {
  if (roots?.length === 0) {
    return (
      <strong>
        The agent {agent} allows no copies. Add restoreRoots to its file, and send it SIGHUP.
      </strong>
    );
  }
  // An agent up to 0.2.0 does not report its roots.
  const where = roots?.join(' or ') ?? "one of the restoreRoots in the agent's file";
  return `A directory of its own inside ${where}. The copy gets a port of its own, and archives nothing.`;
}
