import type { ReactNode } from 'react';
import { Link } from 'react-router';

import { formatSize } from '../../format';
import { ControlLink } from '../../ui/control-link';
import { Time } from '../../ui/values';
import { WaysOn, type Directory, type Spot } from './ways-on';

/** What a directory holds now, how to look at it, and the ways on from there. */
export function DirectoryState({
  spot,
  ways = spot.directory.waysOn,
  hasLink,
}: {
  spot: Spot;
  ways?: Directory['waysOn'];
  /** Whether to lead to the workflow that has restored it. */
  hasLink?: boolean;
}): ReactNode {
  const { member, directory } = spot;
  const { state, port, listensOn, restore, kept, isCopy } = directory;
  const isServing = state === 'primary' || state === 'standby';
  const isHeld = !isCopy && member.patroni?.restore;

  return (
    <section
      className={`note ${toneOf(spot)}`}
      aria-label={`${isCopy ? directory.pgdata : 'The server'} on ${member.name}`}
    >
      <p className="verdict">{verdictOn(spot)}</p>
      {port !== null && member.online && (isServing || state === 'paused') && (
        <p>
          To look at its data, run{' '}
          <code>
            psql{listensOn && ` -h ${quoted(listensOn)}`} -p {port} -d postgres
          </code>{' '}
          on {member.host}
          {state === 'paused' && '. Clients can read from it, and none can write'}.
        </p>
      )}
      {isHeld && (
        <p>
          Patroni is paused. The replicas still have the old rows, and are rebuilt when you open the
          cluster or undo the restore.
        </p>
      )}
      {kept && ways.includes('undo') && (
        <p>
          The cluster that was replaced at <Time at={kept.since} /> is kept, and takes{' '}
          {formatSize(kept.bytes)}.
          {!isCopy && ' It goes once the restored one has a validated backup.'}
        </p>
      )}
      {hasLink && restore?.workflowId && (kept || !restore.hasOpened) && (
        <p>
          <Link to={`/workflows/${restore.workflowId}`}>See the restore</Link>
        </p>
      )}
      {isCopy && (
        <p>
          It runs until you remove it, under{' '}
          <ControlLink label="Copies" page={`/clusters/${spot.cluster.name}`} />.
        </p>
      )}
      <WaysOn spot={spot} ways={ways} />
    </section>
  );
}

function toneOf({ member, directory: { state, isCopy } }: Spot): 'ok' | 'warning' | 'critical' {
  if (!member.online || (!isCopy && member.patroni?.restore)) return 'warning';
  if (state === 'primary' || state === 'standby') return 'ok';
  return state === 'stopped' && !isCopy ? 'critical' : 'warning';
}

/** Any other text could be taken for more than one word by a shell. */
function quoted(word: string): string {
  return /^[\w/.:@-]+$/.test(word) ? word : `'${word.replaceAll("'", `'\\''`)}'`;
}

function verdictOn({ member, directory }: Spot): string {
  const { state, isCopy, pgdata, restore, kept, port } = directory;
  const isFresh = restore !== null && (!restore.hasOpened || kept !== null);
  const subject = isCopy ? `The copy in ${pgdata}` : isFresh ? 'The restored server' : 'The server';
  const problem = isCopy ? null : member.standby?.problem;
  const predicate = {
    primary: `is open for writes, on port ${port}`,
    standby: problem
      ? `is a standby, on port ${port}, but ${problem}`
      : `follows its primary, on port ${port}`,
    paused: `is paused and read-only, on port ${port}`,
    recovering: 'is recovering',
    stopped: restore?.hasLandedWrong
      ? 'did not land where it was to, and is stopped'
      : 'is stopped',
    'half restored': 'is half written, and cannot start',
  }[state];
  return `${member.online ? '' : `The agent ${member.name} is silent. When it was last heard: `}${subject} on ${member.name} ${predicate}.`;
}
