import { writeFile } from 'node:fs/promises';
import { extname } from 'node:path';

import type { ReportDto, ReportFormat } from '#api/chronicle/report.dto';
import { hasErrno } from '#common/errors';
import { formatLocalTime } from '#common/time';
import type { Options } from '#settings/table';

import { usageError } from '../arguments.js';
import { columns } from '../columns.js';
import type { FleetCall } from './call.js';
import { periodOf, withQuery } from './period.js';

const FORMATS: readonly ReportFormat[] = ['json', 'csv', 'html'];

export async function report({ api, operands, options, terminal }: FleetCall): Promise<void> {
  const { since, selector, output } = options;
  if (since === undefined) {
    throw usageError('fleet report needs --since', 'Give a date such as 2026-03-01, or 30d.');
  }
  const format = formatOf(options);
  const timezone = format === 'html' ? hostZone() : undefined;
  const query = { ...periodOf(options), cluster: operands[0], selector, format, timezone };
  const text = await (await api.request('GET', withQuery('report', query), {})).text();

  if (output !== undefined) {
    await writeNew(output, text);
    terminal.result({ path: output, format });
    return terminal.log('info', `wrote the report to "${output}"`);
  }
  if (format === 'csv' || format === 'html') return void process.stdout.write(text);

  const data = JSON.parse(text) as ReportDto;
  for (const warning of data.warnings) terminal.log('warning', warning);
  terminal.result(data, () => (format ? JSON.stringify(data, null, 2) : describeReport(data)));
}

/** Undefined for the summary that a terminal shows. */
function formatOf({ format, output, json }: Options): ReportFormat | undefined {
  const named = format ?? (output === undefined ? undefined : extname(output).slice(1));
  if (named === undefined) return undefined;
  const found = FORMATS.find((one) => one === named.toLowerCase());
  if (!found) {
    throw usageError(
      format === undefined
        ? `"${output}" does not name a format`
        : `there is no format "${format}"`,
      'Give --format json, csv or html.',
    );
  }
  if (json && output === undefined && found !== 'json') {
    throw usageError(`--json and --format ${found} contradict each other`);
  }
  return found;
}

/** Undefined where TZ is a rule, and no name. The report is then in UTC, and says so. */
function hostZone(): string | undefined {
  const name: string | undefined = Intl.DateTimeFormat().resolvedOptions().timeZone;
  return name?.includes('/') && name !== 'Etc/Unknown' ? name : undefined;
}

async function writeNew(path: string, text: string): Promise<void> {
  try {
    await writeFile(path, text, { flag: 'wx' });
  } catch (error) {
    if (!hasErrno(error, 'EEXIST')) throw error;
    throw usageError(`"${path}" exists`, 'Name a new file, or remove that one.');
  }
}

function describeReport({ since, until, clusters }: ReportDto): string {
  const counted = (good: number, failed: number): string =>
    failed > 0 ? `${good}, ${failed} failed` : String(good);
  const table = columns(
    ['CLUSTER', 'BACKUPS', 'DRILLS', 'RECOVERY', 'RESTORES', 'RPO'],
    clusters.map(({ name, leftAt, tally, rpo }) => [
      leftAt === null ? name : `${name} (has left)`,
      counted(tally.validatedBackups, tally.failedBackups),
      counted(tally.passedDrills, tally.failedDrills),
      tally.longestRecoverySeconds === null ? '-' : `${tally.longestRecoverySeconds.toFixed(1)} s`,
      counted(tally.restores, tally.failedRestores),
      rpo.summary,
    ]),
  );
  const [from, to] = [since, until].map((time) => formatLocalTime(Date.parse(time)));
  return `from ${from} to ${to}\n${table}`;
}
