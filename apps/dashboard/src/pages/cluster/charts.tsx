import type { ReactNode } from 'react';
import { Bar, BarChart, CartesianGrid, Tooltip, XAxis, YAxis } from 'recharts';

import type { Backup } from '../../api/client';
import { MODE_LABELS, formatSize, formatSpan, secondsBetween } from '../../format';
import { useZone } from '../../shell/preferences';
import { formatTime } from '../../time';
import { Section } from '../../ui/states';

const MAX_BARS = 60;

export function Charts({ backups }: { backups: readonly Backup[] }): ReactNode {
  const zone = useZone();
  const data = backups
    .filter(({ mode, status }) => mode !== 'archive' && (status === 'OK' || status === 'DONE'))
    .slice(0, MAX_BARS)
    .reverse()
    .map(({ mode, startedAt, endedAt, storedBytes }) => ({
      label: `${formatTime(Date.parse(startedAt), zone)} ${MODE_LABELS[mode]}`,
      fill: `var(--${mode})`,
      size: storedBytes,
      seconds: secondsBetween(startedAt, endedAt),
    }));
  if (data.length === 0) return null;

  const chart = (
    title: string,
    key: 'size' | 'seconds',
    format: (value: number) => string,
  ): ReactNode => (
    <Section title={title}>
      <BarChart responsive data={data} title={title} className="chart" margin={{ top: 8 }}>
        <CartesianGrid vertical={false} stroke="var(--line)" />
        <XAxis
          dataKey="label"
          tickFormatter={(label: string) => label.slice(5, 16) + label.slice(19)}
          minTickGap={24}
          stroke="var(--quiet)"
        />
        <YAxis tickFormatter={format} width={66} tickCount={4} stroke="var(--quiet)" />
        <Tooltip
          formatter={(value) => [format(Number(value)), title]}
          cursor={{ fill: 'var(--line)' }}
          itemStyle={{ color: 'var(--text)' }}
          contentStyle={{ background: 'var(--panel)', borderColor: 'var(--line)' }}
        />
        <Bar dataKey={key} maxBarSize={28} minPointSize={2} isAnimationActive={false} />
      </BarChart>
    </Section>
  );
  return (
    <div className="columns">
      {chart('Stored size', 'size', formatSize)}
      {chart('Duration', 'seconds', formatSpan)}
    </div>
  );
}
