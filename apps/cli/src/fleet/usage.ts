import type { UsageDto } from '#api/usage/usage.dto';
import { formatDuration, formatSize } from '#common/units';

import { usageError } from '../arguments.js';
import { columns } from '../columns.js';
import { operand, type FleetCall } from './call.js';
import { periodOf, withQuery } from './period.js';

type Figures = Omit<UsageDto, 'clusters' | 'days'>;

const HEADINGS = ['BACKUPS', 'WAL', 'OTHER', 'TOTAL', 'MIRRORS', 'GROWTH'];

export async function showUsage(call: FleetCall): Promise<void> {
  const { api, operands, options, terminal } = call;
  const { selector } = options;
  if (operands.length > 0 && selector !== undefined) {
    throw usageError('fleet usage takes a CLUSTER or --selector, and not both');
  }
  const path = operands.length > 0 ? `clusters/${operand(call, 'CLUSTER')}/usage` : 'usage';
  const query = { ...periodOf(options), selector };
  const usage = await api.call<UsageDto>('GET', withQuery(path, query));

  terminal.result(usage, () => `${clustersTable(usage)}\n\n${daysTable(usage)}`);
  const unmeasured = usage.clusters.flatMap(({ name, measuredAt, mirrors }) =>
    measuredAt === null
      ? name
      : mirrors.flatMap((one) => (one.measuredAt ? [] : `the mirror ${one.name} of ${name}`)),
  );
  if (unmeasured.length > 0) {
    terminal.log(
      'warning',
      `the figures lack ${unmeasured.join(', ')}, which no agent has measured yet; one of 0.2.0 or older never does`,
    );
  }
}

function clustersTable({ clusters, ...all }: UsageDto): string {
  const rows = clusters.map(({ name, measuredAt, ...figures }) =>
    measuredAt === null
      ? [name, ...HEADINGS.map(() => '-'), 'never']
      : [name, ...cellsOf(figures), `${formatDuration(Date.now() - Date.parse(measuredAt))} ago`],
  );
  const sum = clusters.length > 1 ? [['(all)', ...cellsOf(all), '']] : [];
  return columns(['CLUSTER', ...HEADINGS, 'MEASURED'], [...rows, ...sum]);
}

function daysTable({ days }: UsageDto): string {
  return columns(
    ['DAY', ...HEADINGS],
    days.map(({ day, ...figures }) => [day, ...cellsOf(figures)]),
  );
}

function cellsOf(figures: Figures): string[] {
  const {
    backupBytes,
    walBytes,
    otherBytes,
    totalBytes,
    mirrorBytes,
    growthBytes: growth,
  } = figures;
  return [
    ...[backupBytes, walBytes, otherBytes, totalBytes, mirrorBytes].map(formatSize),
    growth === null ? '-' : (growth < 0 ? '-' : '+') + formatSize(Math.abs(growth)),
  ];
}
