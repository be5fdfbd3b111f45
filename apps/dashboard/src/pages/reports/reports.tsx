import { useMutation, useQuery } from '@tanstack/react-query';
import type { ReactNode } from 'react';

import { api, bodyOf, type Schemas } from '../../api/client';
import { formatSpan, plural } from '../../format';
import { useZone } from '../../shell/preferences';
import { formatTime, zoneName } from '../../time';
import { Field, textOf } from '../../ui/form';
import { usePeriod } from '../../ui/period';
import { Empty, Failure, Heading, Loaded, Section } from '../../ui/states';
import { Table } from '../../ui/table';
import { useParameter } from '../../ui/use-parameter';
import { Time } from '../../ui/values';
import { ClusterReport, RpoStatus } from './cluster-report';
import { Space } from './space';

type Report = Schemas['ReportDto'];

const FORMATS = { html: 'HTML to print', csv: 'CSV', json: 'JSON' } as const;
type Format = keyof typeof FORMATS;

const DEFAULT_AGE = 30 * 86_400_000;

export function ReportsPage(): ReactNode {
  const zone = useZone();
  const [period, periodFields] = usePeriod(formatTime(Date.now() - DEFAULT_AGE, zone).slice(0, 10));
  const [labels, setLabels] = useParameter('labels');
  const query = { since: period.since!, until: period.until, selector: labels || undefined };

  const report = useQuery({
    queryKey: ['report', query],
    queryFn: async () => (await bodyOf(api.GET('/v1/report', { params: { query } }))) as Report,
    // A report of a year is much work for the API, and is not watched as a cluster is.
    refetchInterval: false,
    refetchOnWindowFocus: false,
  });
  const download = useMutation({
    mutationFn: async (format: Format) => {
      const params = { query: { ...query, format, timezone: zoneName(zone) } };
      const file = await bodyOf(api.GET('/v1/report', { params, parseAs: 'blob' }));
      save(file, `pgmuster-report-${query.since.slice(0, 10)}.${format}`);
    },
  });

  return (
    <>
      <Heading title="Reports" />
      <form
        className="filters"
        onSubmit={(event) => {
          event.preventDefault();
          const typed = textOf(new FormData(event.currentTarget), 'labels') ?? '';
          if (typed === labels) void report.refetch();
          else setLabels(typed);
        }}
      >
        {periodFields}
        <Field label="Only clusters with">
          <input name="labels" defaultValue={labels} placeholder="env=prod" />
        </Field>
        <button>Update</button>
      </form>
      <Section
        title="Backups, drills and restores"
        actions={
          <div className="actions">
            {(Object.keys(FORMATS) as Format[]).map((format) => (
              <button key={format} onClick={() => download.isPending || download.mutate(format)}>
                Download {FORMATS[format]}
              </button>
            ))}
          </div>
        }
      >
        <Failure error={download.error} />
        <Loaded query={report}>{(data) => <Summary of={data} />}</Loaded>
      </Section>
      {!report.error && <Space selector={query.selector} />}
    </>
  );
}

function Summary({ of: { since, until, warnings, clusters } }: { of: Report }): ReactNode {
  const [name, choose] = useParameter('cluster');
  const chosen = clusters.find((cluster) => cluster.name === name);
  const inState = (state: string): number =>
    clusters.filter(({ rpo }) => rpo.state === state).length;
  if (clusters.length === 0) {
    return <Empty>No such cluster was in the fleet in this period. Widen the filters.</Empty>;
  }

  return (
    <>
      <p>
        From <Time at={since} /> to <Time at={until} />: of {plural(clusters.length, 'cluster')},{' '}
        {inState('met')} met the RPO all the time and {inState('missed')} missed it. Time in which
        nothing was observed counts as unknown.
      </p>
      {warnings.map((warning) => (
        <p key={warning} className="note warning">
          {warning}
        </p>
      ))}
      <Table
        label="Report"
        rows={clusters}
        step={50}
        keyOf={(cluster) => cluster.name}
        columns={{
          Cluster: (cluster) => (
            <span>
              <button className="link" onClick={() => choose(cluster.name)}>
                {cluster.name}
              </button>
              {cluster.leftAt && <span className="quiet"> has left</span>}
            </span>
          ),
          Backups: ({ tally }) => counted(tally.validatedBackups, 'validated', tally.failedBackups),
          Drills: ({ tally }) => counted(tally.passedDrills, 'passed', tally.failedDrills),
          'Longest recovery': ({ tally: { longestRecoverySeconds: seconds } }) =>
            seconds === null ? '–' : formatSpan(seconds),
          Restores: ({ tally }) => counted(tally.restores, 'done', tally.failedRestores),
          RPO: ({ rpo }) => (
            <span className="wide">
              <RpoStatus of={rpo.state} />{' '}
              <span className="quiet">{rpo.summary.replace(new RegExp(`^${rpo.state} `), '')}</span>
            </span>
          ),
        }}
      />
      {chosen && <ClusterReport of={chosen} onClose={() => choose('')} />}
    </>
  );
}

function counted(good: number, word: string, failed: number): ReactNode {
  return (
    <span>
      {good} {word}
      {failed > 0 && <strong>, {failed} failed</strong>}
    </span>
  );
}

/** The file is fetched first, so that a refusal shows on the page. */
function save(file: Blob, name: string): void {
  const link = Object.assign(document.createElement('a'), {
    href: URL.createObjectURL(file),
    download: name,
  });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}
