import { useQuery } from '@tanstack/react-query';
import type { ReactNode } from 'react';
import { Link } from 'react-router';

import { allPages, api, type Cluster } from '../api/client';
import { formatLabels, formatSize, formatSpan, plural, sentence } from '../format';
import { Field } from '../ui/form';
import { Empty, Heading, Loaded } from '../ui/states';
import { Table } from '../ui/table';
import { useParameter } from '../ui/use-parameter';
import { Age, Labels, Status } from '../ui/values';
import { AddClusterButton } from './add-cluster/add-cluster';
import { FleetBackupButton } from './fleet-backup';
import { Words } from '../ui/words';
import { SelfBackupWarning } from './self-backup';

const WORST_FIRST = ['critical', 'warning', 'ok', 'retired'];

export function FleetPage(): ReactNode {
  const clusters = useQuery({
    queryKey: ['clusters'],
    queryFn: () => allPages((query) => api.GET('/v1/clusters', { params: { query } })),
    refetchInterval: ({ state }) => ((state.data?.length ?? 0) > 200 ? 15_000 : 5000),
  });

  return (
    <>
      <Heading title="Fleet">
        <AddClusterButton clusters={clusters.data ?? []} />
        <FleetBackupButton clusters={clusters.data ?? []} />
      </Heading>
      <SelfBackupWarning />
      <Loaded query={clusters}>
        {(all) =>
          all.length > 0 ? (
            <Clusters all={all} isStale={clusters.isError} />
          ) : (
            <Empty>
              No cluster has reported yet. <Link to="/agents">Add a host</Link>, and run the command
              that you get on it. If PostgreSQL's host can run no agent, add the cluster to a backup
              host.
            </Empty>
          )
        }
      </Loaded>
    </>
  );
}

function Clusters({ all, isStale }: { all: Cluster[]; isStale: boolean }): ReactNode {
  const [search, setSearch] = useParameter('q');
  const [labelText, setLabels] = useParameter('labels');
  const wanted = labelText.split('\n').filter(Boolean);
  const words = search.toLowerCase().split(/\s+/);

  const matches = (cluster: Cluster): boolean => {
    const labels = formatLabels(cluster.labels);
    const text = [
      cluster.name,
      cluster.agent,
      ...labels,
      ...cluster.health.reasons.map(({ message }) => message),
    ]
      .join(' ')
      .toLowerCase();
    return (
      wanted.every((label) => labels.includes(label)) && words.every((word) => text.includes(word))
    );
  };
  const rank = ({ health }: Cluster): number => WORST_FIRST.indexOf(health.status);
  const shown = all.filter(matches).sort((a, b) => rank(a) - rank(b));
  const offered = [...new Set(shown.flatMap(({ labels }) => formatLabels(labels)))]
    .filter((label) => !wanted.includes(label))
    .sort();

  return (
    <>
      {!isStale && <Verdict all={all} />}
      <div className="filters">
        <Field label="Search">
          <input type="search" value={search} onChange={({ target }) => setSearch(target.value)} />
        </Field>
        <Field label="Label">
          <select
            value=""
            onChange={({ target }) => setLabels([...wanted, target.value].join('\n'))}
          >
            <option value="">Add a filter</option>
            {offered.map((label) => (
              <option key={label}>{label}</option>
            ))}
          </select>
        </Field>
        {wanted.map((label) => (
          <button
            key={label}
            aria-label={`Remove the filter ${label}`}
            onClick={() => setLabels(wanted.filter((other) => other !== label).join('\n'))}
          >
            {label} ✕
          </button>
        ))}
        <span role="status" className="quiet">
          {shown.length < all.length && `${shown.length} of ${all.length}`}
        </span>
      </div>
      {shown.length === 0 ? (
        <Empty>No cluster matches. Shorten the search, or remove a filter.</Empty>
      ) : (
        <Table label="Clusters" rows={shown} keyOf={({ name }) => name} columns={COLUMNS} />
      )}
    </>
  );
}

function Verdict({ all: withRetired }: { all: Cluster[] }): ReactNode {
  const all = withRetired.filter(({ retirement }) => !retirement);
  const retired = withRetired.length - all.length;
  if (all.length === 0) {
    return <p className="note verdict">{plural(retired, 'cluster')}, all retired.</p>;
  }

  const [critical = 0, warning = 0] = WORST_FIRST.map(
    (status) => all.filter(({ health }) => health.status === status).length,
  );
  const bad = [
    critical > 0 && `${critical} at risk`,
    warning > 0 && `${warning} in need of attention`,
  ].filter(Boolean);
  return (
    <p className={`note verdict ${critical > 0 ? 'critical' : warning > 0 ? 'warning' : 'ok'}`}>
      {bad.length > 0
        ? `Of ${plural(all.length, 'cluster')}, ${bad.join(' and ')}.`
        : `${plural(all.length, 'cluster')}, all healthy and restorable.`}
      {retired > 0 && ` ${retired} more ${retired === 1 ? 'is' : 'are'} retired.`}
    </p>
  );
}

export function LastDrill({ of: { lastDrill } }: { of: Cluster }): ReactNode {
  if (!lastDrill) return <span className="quiet">never</span>;
  return (
    <Link to={`/workflows/${lastDrill.workflowId}`} className="plain unbroken">
      {lastDrill.passed ? (
        `took ${formatSpan(lastDrill.recoverySeconds ?? 0)}`
      ) : (
        <Status of="failed" />
      )}
      , <Age at={lastDrill.finishedAt} />
    </Link>
  );
}

export function NextRun({ of: { nextRun } }: { of: Cluster }): ReactNode {
  return nextRun ? (
    <span>
      {nextRun.task} <Age at={nextRun.at} />
    </span>
  ) : (
    <span className="quiet unbroken">no schedule</span>
  );
}

const COLUMNS: Record<string, (cluster: Cluster) => ReactNode> = {
  Cluster: ({ name, labels }) => (
    <span>
      <Link to={`/clusters/${name}`} className="name">
        {name}
      </Link>{' '}
      <Labels of={labels} />
    </span>
  ),
  Health: ({ health: { status, reasons } }) => (
    <span className="wide">
      <Status of={status} /> {reasons[0] && <Words of={sentence(reasons[0].message)} />}{' '}
      {reasons.length > 1 && <span className="quiet">And {reasons.length - 1} more.</span>}
    </span>
  ),
  'Restorable to': ({ recoverableUntil }) => <Age at={recoverableUntil} otherwise="nothing" />,
  'Last backup': ({ lastBackup }) => <Age at={lastBackup?.endedAt} otherwise="never" />,
  'Last drill': (cluster) => <LastDrill of={cluster} />,
  Stored: ({ storedBytes }) => <span className="unbroken">{formatSize(storedBytes)}</span>,
  'Next run': (cluster) => <NextRun of={cluster} />,
};
