import type { ReactNode } from 'react';
import { Link } from 'react-router';

import type { Cluster } from '../../api/client';
import { useMay } from '../../shell/session';
import { hostsOf } from './agent-choice';

/** After a restore or an undo, the other members have rows that the primary lacks. Patroni's are rebuilt unasked. */
export function Standbys({ cluster }: { cluster: Cluster }): ReactNode {
  const may = useMay('admin');
  const hosts = hostsOf(cluster).filter(({ online, patroni }) => online && !patroni);
  const primary = hosts.find(({ role }) => role === 'primary');
  if (!primary) return null;

  const astray = cluster.health.reasons.find(({ code }) => code === 'STANDBY_ASTRAY')?.about;
  const isJustRestored = primary.directories?.some(({ isCopy, kept }) => !isCopy && kept);
  return hosts
    .filter(
      ({ name, role }) =>
        astray?.split(' ').includes(name) || (isJustRestored && role === 'stopped'),
    )
    .map(({ name }) => (
      <section key={name} className="note warning" aria-label={`The standby on ${name}`}>
        <p className="verdict">
          The server on {name} does not follow the primary on {primary.name}.
        </p>
        {may && (
          <div className="actions">
            <Link
              className="button"
              to={`/clusters/${cluster.name}/restore?agent=${name}&as=place&then=standby`}
            >
              Rebuild it as a standby…
            </Link>
          </div>
        )}
      </section>
    ));
}
