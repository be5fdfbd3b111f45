import { Fragment, type ReactNode } from 'react';

import type { Cluster } from '../api/client';
import { sentence } from '../format';
import { useMay } from '../shell/session';
import { ControlLink } from '../ui/control-link';
import { Status } from '../ui/values';
import { Words } from '../ui/words';
import { needFor, remediesFor } from './remedies';

/** Why a cluster is not healthy, each with the controls that mend it. */
export function Reasons({
  cluster,
  of: reasons = cluster.health.reasons,
}: {
  cluster: Cluster;
  of?: Cluster['health']['reasons'];
}): ReactNode {
  const may = {
    viewer: true,
    operator: useMay('operator'),
    admin: useMay('admin'),
    'fleet admin': useMay('fleet admin'),
  };
  return reasons.map((reason) => {
    const { code, severity, message, hint } = reason;
    const remedies = remediesFor(reason, cluster);
    const controls = remedies.filter((control) => may[needFor(control)]);
    return (
      <p key={code} className={`note ${severity}`}>
        <Status of={severity} />{' '}
        <strong>
          <Words of={sentence(message)} />
        </strong>{' '}
        <Words of={hint} />{' '}
        <span className="remedies">
          {remedies.length === 0 && `This is mended on the host: ${hostsIn(message, cluster)}.`}
          {remedies.length > 0 &&
            controls.length === 0 &&
            `Mending it needs the role ${needFor(remedies[0]!)}.`}
          {controls.map((control, i) => (
            <Fragment key={control.label}>
              {i === 0 ? 'Go to: ' : ' · '}
              <ControlLink {...control} />
            </Fragment>
          ))}
        </span>
      </p>
    );
  });
}

/** Those of the agents that a message names, or else of the one that does the cluster's work. */
function hostsIn(message: string, { agent, agents }: Cluster): string {
  const words = message.split(/[\s,;:']+/);
  const named = agents.filter(({ name }) => words.includes(name));
  const meant = named.length > 0 ? named : agents.filter(({ name }) => name === agent);
  return [...new Set(meant.map(({ host }) => host))].join(', ');
}
