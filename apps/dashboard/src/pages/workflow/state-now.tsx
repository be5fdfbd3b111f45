import { useEffect, type ReactNode } from 'react';
import { Link } from 'react-router';

import type { Schemas, Workflow } from '../../api/client';
import { queryClient, useCluster } from '../../api/queries';
import { Loaded } from '../../ui/states';
import { DirectoryState } from '../restore/directory-state';
import { Standbys } from '../restore/standbys';

/** How the directory of an ended restore, undo, opening or start stands today. */
export function StateNow({ workflow }: { workflow: Workflow }): ReactNode {
  const { id, kind, cluster: name, agent, state, result, finishedAt } = workflow;
  const { pgdata, undo, forgetOld, ofRestore } = workflow.request as Schemas['RestoreRequestDto'];
  const query = useCluster(name!);
  // What was read before the workflow ended would tell of the state before it.
  useEffect(
    () => void queryClient.invalidateQueries({ queryKey: ['cluster', name] }),
    [name, finishedAt],
  );
  const fresh = { ...query, data: query.isFetchedAfterMount ? query.data : undefined };

  return (
    <Loaded query={fresh}>
      {(cluster) => {
        const toCluster = <Link to={`/clusters/${name}`}>The cluster's page</Link>;
        const member = cluster.agents.find((one) => one.name === agent);
        const directory =
          member?.directories?.find(({ restore }) => restore?.workflowId === id) ??
          member?.directories?.find((one) =>
            pgdata === undefined ? !one.isCopy : one.pgdata === pgdata,
          );
        if (!member || !directory) {
          return (
            <p className="note">
              {result.server && `When it ended, the server was ${result.server.state}. `}
              {pgdata !== undefined && member?.directories
                ? `The agent has no copy in ${pgdata} now.`
                : 'The agent does not report how the directory stands now.'}{' '}
              {toCluster} has the rest.
            </p>
          );
        }

        // This page must not open or undo what a later restore has put there.
        const isRestoring = kind === 'restore' && !undo && !forgetOld;
        const own = isRestoring ? id : ofRestore;
        const isOwn = own !== undefined && directory.restore?.workflowId === own;
        const ways = directory.waysOn.filter(
          (way) => isOwn || way === 'start' || (way === 'open' && kind === 'start'),
        );
        return (
          <>
            {isRestoring && state === 'succeeded' && !isOwn && (
              <p className="note">
                <strong>This restore is no longer in place:</strong> it has been undone, or another
                has followed it. {toCluster} has what can be done now.
              </p>
            )}
            <DirectoryState spot={{ cluster, member, directory }} ways={ways} hasLink={!isOwn} />
            {!directory.isCopy && <Standbys cluster={cluster} />}
          </>
        );
      }}
    </Loaded>
  );
}
