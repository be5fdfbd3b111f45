import type { ReactNode } from 'react';
import { Link } from 'react-router';

import type { Cluster } from '../../api/client';
import { Status } from '../../ui/values';
import { DirectoryState } from '../restore/directory-state';
import { Standbys } from '../restore/standbys';
import type { Spot } from '../restore/ways-on';

/** A restore that is under way, and each server that waits for someone or has a kept cluster beside it. */
export function Servers({ cluster }: { cluster: Cluster }): ReactNode {
  const { agents, restoreUnderWay } = cluster;
  const spots = agents.flatMap((member) =>
    (member.directories ?? []).map((directory): Spot => ({ cluster, member, directory })),
  );
  return (
    <>
      {restoreUnderWay && (
        <p className="note warning verdict">
          <Status of="running" /> A restore is under way, or its server is being started or opened.{' '}
          <Link to={`/workflows/${restoreUnderWay}`}>Follow it</Link>
        </p>
      )}
      {spots
        .filter(
          ({ directory }) => directory.waysOn.length > 0 || directory.restore?.hasOpened === false,
        )
        .map((spot) => (
          <DirectoryState
            key={`${spot.member.name} ${spot.directory.pgdata}`}
            spot={spot}
            hasLink
          />
        ))}
      {!restoreUnderWay && <Standbys cluster={cluster} />}
    </>
  );
}
