import { useQuery } from '@tanstack/react-query';
import type { ReactNode } from 'react';
import { Link } from 'react-router';
import { Bar, BarChart, CartesianGrid, ReferenceLine, Tooltip, XAxis, YAxis } from 'recharts';

import { api, bodyOf, type Schemas } from '../../api/client';
import { formatSize } from '../../format';
import { Field } from '../../ui/form';
import { Empty, Loaded, Section } from '../../ui/states';
import { Table } from '../../ui/table';
import { useParameter } from '../../ui/use-parameter';
import { Age, Facts } from '../../ui/values';

type Usage = Schemas['UsageDto'];
type Figures = Omit<Usage, 'clusters' | 'days'>;

const SPANS = { '30d': '30 days', '90d': '90 days', '400d': '400 days' };

/** From the bottom of a bar to its top. */
const PARTS = [
  { key: 'backupBytes', name: 'Backups', colour: 'var(--full)' },
  { key: 'walBytes', name: 'WAL', colour: 'var(--ok)' },
  { key: 'otherBytes', name: 'Other', colour: 'var(--text)' },
  { key: 'mirrorBytes', name: 'Mirrors', colour: 'var(--edge)' },
] as const;

const FIGURES = {
  Backups: ({ backupBytes }: Figures) => size(backupBytes),
  WAL: ({ walBytes }: Figures) => size(walBytes),
  Other: ({ otherBytes }: Figures) => size(otherBytes),
  Total: ({ totalBytes }: Figures) => size(totalBytes),
  Mirrors: ({ mirrorBytes }: Figures) => size(mirrorBytes),
  Growth: ({ growthBytes }: Figures) => (
    <span className="unbroken">{growthBytes === null ? '–' : formatGrowth(growthBytes)}</span>
  ),
};

/** The space that one cluster takes, or those with some labels, or all. */
export function Space({ cluster, selector }: { cluster?: string; selector?: string }): ReactNode {
  const [span, setSpan] = useParameter('space');
  const since = Object.hasOwn(SPANS, span) ? (span as keyof typeof SPANS) : '30d';
  const usage = useQuery({
    queryKey: ['usage', cluster, selector, since],
    queryFn: () =>
      bodyOf(
        cluster === undefined
          ? api.GET('/v1/usage', { params: { query: { since, selector } } })
          : api.GET('/v1/clusters/{name}/usage', {
              params: { path: { name: cluster }, query: { since } },
            }),
      ),
    refetchInterval: ({ state }) => (state.data?.days.length ? 60_000 : 5000),
  });

  return (
    <Section title="Space">
      <div className="filters">
        <Field label="Growth over">
          <select value={since} onChange={({ target }) => setSpan(target.value)}>
            {Object.entries(SPANS).map(([value, words]) => (
              <option key={value} value={value}>
                {words}
              </option>
            ))}
          </select>
        </Field>
      </div>
      <Loaded query={usage}>
        {(data) =>
          data.clusters.some(({ measuredAt }) => measuredAt !== null) ? (
            <>
              {cluster === undefined ? <OfFleet usage={data} /> : <OfCluster usage={data} />}
              {data.days.length > 0 && <ByDay days={data.days} />}
            </>
          ) : (
            <Empty>
              No agent has measured a repository yet. One of 0.2.0 or older never does: upgrade it.
            </Empty>
          )
        }
      </Loaded>
    </Section>
  );
}

function OfCluster({ usage }: { usage: Usage }): ReactNode {
  const { totalBytes, backupBytes, walBytes, growthBytes, mirrors, measuredAt } =
    usage.clusters[0]!;
  return (
    <Facts
      of={{
        Repository: `${formatSize(totalBytes)}, with ${formatSize(backupBytes)} of backups and ${formatSize(walBytes)} of WAL`,
        ...Object.fromEntries(
          mirrors.map((mirror) => [
            `Mirror ${mirror.name}`,
            mirror.measuredAt ? formatSize(mirror.totalBytes) : 'not measured yet',
          ]),
        ),
        Growth: growthBytes === null ? 'known from the second day on' : formatGrowth(growthBytes),
        Measured: <Age at={measuredAt} />,
      }}
    />
  );
}

function OfFleet({ usage }: { usage: Usage }): ReactNode {
  const { totalBytes, mirrorBytes, growthBytes, clusters } = usage;
  const lacking = clusters
    .flatMap((cluster) => [cluster, ...cluster.mirrors])
    .filter(({ measuredAt }) => measuredAt === null).length;
  return (
    <>
      <p>
        The repositories take {formatSize(totalBytes)}, and their mirrors {formatSize(mirrorBytes)}.
        {growthBytes !== null && ` Together they have changed by ${formatGrowth(growthBytes)}.`}
        {lacking > 0 && ` That leaves out ${lacking} which no agent has measured.`}
      </p>
      <Table
        label="Space by cluster"
        rows={clusters.toSorted((a, b) => b.totalBytes - a.totalBytes)}
        step={10}
        keyOf={({ name }) => name}
        columns={{
          Cluster: ({ name }) => <Link to={`/clusters/${name}`}>{name}</Link>,
          ...Object.fromEntries(
            Object.entries(FIGURES).map(([name, cell]) => [
              name,
              (row: Usage['clusters'][number]) => (row.measuredAt ? cell(row) : '–'),
            ]),
          ),
          Measured: ({ measuredAt }) => <Age at={measuredAt} otherwise="never" />,
        }}
      />
    </>
  );
}

function ByDay({ days }: { days: Usage['days'] }): ReactNode {
  const chart = (title: string, format: (bytes: number) => string, bars: ReactNode): ReactNode => (
    <BarChart responsive data={days} title={title} className="chart" margin={{ top: 8 }}>
      <CartesianGrid vertical={false} stroke="var(--line)" />
      <XAxis
        dataKey="day"
        tickFormatter={(day: string) => day.slice(5)}
        minTickGap={24}
        stroke="var(--quiet)"
      />
      <YAxis tickFormatter={format} width={72} tickCount={4} stroke="var(--quiet)" />
      <Tooltip
        formatter={(value) => format(Number(value))}
        cursor={{ fill: 'var(--line)' }}
        itemStyle={{ color: 'var(--text)' }}
        contentStyle={{ background: 'var(--panel)', borderColor: 'var(--line)' }}
      />
      {bars}
    </BarChart>
  );
  const bar = { maxBarSize: 28, isAnimationActive: false };

  return (
    <>
      <div className="columns">
        <Section title="Space by day">
          {chart(
            'Space by day',
            formatSize,
            PARTS.map(({ key, name, colour }) => (
              <Bar key={key} dataKey={key} name={name} fill={colour} stackId="all" {...bar} />
            )),
          )}
          <ul className="legend">
            {PARTS.map(({ name, colour }) => (
              <li key={name}>
                <svg width="14" height="14" aria-hidden="true">
                  <rect width="14" height="14" rx="2" fill={colour} />
                </svg>{' '}
                {name}
              </li>
            ))}
          </ul>
        </Section>
        {days.some(({ growthBytes }) => growthBytes !== null) && (
          <Section title="Growth by day">
            {chart(
              'Growth by day',
              formatGrowth,
              <>
                <ReferenceLine y={0} stroke="var(--quiet)" />
                <Bar dataKey="growthBytes" name="Growth" fill="var(--incremental)" {...bar} />
              </>,
            )}
          </Section>
        )}
      </div>
      <details>
        <summary>The days as a table</summary>
        <Table
          label="Space on each day"
          rows={days.toReversed()}
          step={31}
          keyOf={({ day }) => day}
          columns={{ 'Day (UTC)': ({ day }) => <time>{day}</time>, ...FIGURES }}
        />
      </details>
    </>
  );
}

function size(bytes: number): ReactNode {
  return <span className="unbroken">{formatSize(bytes)}</span>;
}

function formatGrowth(bytes: number): string {
  return (bytes < 0 ? '−' : bytes > 0 ? '+' : '') + formatSize(Math.abs(bytes));
}
