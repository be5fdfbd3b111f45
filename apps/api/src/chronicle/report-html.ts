import { formatSelector } from '#common/selector';
import { zoneNamed } from '#common/time-zones';
import { formatSize } from '#common/units';

import { isBad } from './cluster-report.js';
import { mapGently } from './map-gently.js';
import { markup, type Content, type Markup } from './markup.js';
import type { ClusterReportDto, ReportDto, ReportedRunDto } from './report.dto.js';
import type { RpoState } from './tables.js';
import { formatSeconds, secondsBetween } from './words.js';

type Clock = (time: string) => Markup;

// Each state has its word too, so that nothing is lost on a printer without colour.
const STYLE = markup`
  @page { margin: 16mm 14mm; @bottom-right { content: counter(page) " / " counter(pages); font: 8pt sans-serif } }
  body { font: 10pt/1.35 system-ui, sans-serif; color: #1b2430; background: #fff; max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
  h1 { font-size: 18pt; margin: 0 }
  h2 { font-size: 13pt; margin: 2em 0 0; border-bottom: 1.5pt solid }
  h3 { font-size: 10pt; margin: 1.1em 0 0.2em }
  h2, h3, h2 + p { break-after: avoid }
  p { margin: 0.3em 0 }
  a { color: inherit }
  .scroll { overflow-x: auto }
  table { width: 100%; border-collapse: collapse; font-size: 9pt; font-variant-numeric: tabular-nums; overflow-wrap: normal }
  th, td { text-align: left; vertical-align: top; padding: 0.2em 0.9em 0.2em 0; border-bottom: 0.5pt solid #c5ccd6 }
  td:last-child { overflow-wrap: anywhere; min-width: 9em; padding-right: 0 }
  tr { break-inside: avoid }
  time, .word { white-space: nowrap }
  .long { display: block; overflow-wrap: anywhere; min-width: 7em }
  .quiet { color: #566273 }
  .bad { color: #b42323; font-weight: 700 }
  .doubt { color: #875400; font-weight: 700 }
  @media print { body { margin: 0; padding: 0; max-width: none } a { text-decoration: none } .scroll { overflow: visible } }
`;

const RPO_TONES: Readonly<Record<RpoState, string>> = {
  met: '',
  missed: 'bad',
  unknown: 'doubt',
  'no target': 'quiet',
};

/** A time in PostgreSQL's or ISO's form, in UTC, as a target or an error has it. */
const UTC_TIME = /(\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d+)?)(?:Z|\+00(?![:\d]))/;

/** The text with its times in the report's zone. */
function withClock(text: string | null, clock: Clock): Content {
  const parts = text?.split(UTC_TIME) ?? [];
  return parts.map((part, i) => {
    const time = `${part.replace(' ', 'T')}Z`;
    return i % 2 === 1 && !Number.isNaN(Date.parse(time)) ? clock(time) : part;
  });
}

/** One file that needs no other, and has no script. `subject` says which clusters it is about. */
export async function reportAsHtml(
  report: ReportDto,
  subject: string,
  timezone: string,
): Promise<string> {
  const { since, until, createdAt, warnings, clusters } = report;
  const zone = zoneNamed(timezone) ?? ((): number => 0);
  const local = (time: string): string =>
    new Date(Date.parse(time) + zone(Date.parse(time)))
      .toISOString()
      .slice(0, 19)
      .replace('T', ' ');
  const clock: Clock = (time) => markup`<time datetime="${time}">${local(time)}</time>`;
  const sections = await mapGently(clusters, (cluster) => section(cluster, clock));

  return markup`<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>Backup report, ${local(since)} to ${local(until)}</title>
<style>${STYLE}</style>
</head>
<body>
<main>
<h1>Backup report</h1>
<p>From ${clock(since)} to ${clock(until)}, for ${subject}.</p>
<p class="quiet">Made by pgmuster at ${clock(createdAt)}. Times are in ${timezone}.</p>
${warnings.map((warning) => markup`<p class="doubt">${warning}</p>`)}
<h2>Summary</h2>
${summary(clusters)}
<p class="quiet">The RPO is the target for the age of the newest point that can be restored. It counts as met only where that was observed; any other time is unknown. Backups are those of each repository, whoever took them, and also if they have been deleted since. Drills and restores are those that were run through the API.</p>
${sections}
</main>
</body>
</html>
`.text;
}

function summary(clusters: readonly ClusterReportDto[]): Markup {
  const counted = (good: number, word: string, failed: number): Markup =>
    markup`<span class="word">${good} ${word}</span>${failed > 0 && markup`<br>${toned('bad', `${failed} failed`)}`}`;
  return table('Summary', clusters, 'No cluster was in the fleet in this period.', {
    Cluster: ({ name }) => markup`<a class="long" href="#cluster-${name}">${name}</a>`,
    Backups: ({ tally }) => counted(tally.validatedBackups, 'validated', tally.failedBackups),
    Drills: ({ tally }) => counted(tally.passedDrills, 'passed', tally.failedDrills),
    'Longest recovery': ({ tally }) => length(tally.longestRecoverySeconds),
    Restores: ({ tally }) => counted(tally.restores, 'done', tally.failedRestores),
    RPO: ({ rpo }) => toned(RPO_TONES[rpo.state], rpo.state),
    'In detail': ({ rpo }) => rpo.summary,
  });
}

function section(cluster: ClusterReportDto, clock: Clock): Markup {
  const { name, labels, leftAt, tally, rpo, backups, drills, restores } = cluster;
  const runColumns = {
    Started: ({ startedAt }: ReportedRunDto) => clock(startedAt),
    What: ({ title, run }: ReportedRunDto) => long(run > 1 ? `${title}, run ${run}` : title),
    Outcome: ({ state }: ReportedRunDto) => toned(state === 'failed' ? 'bad' : '', state),
    By: ({ startedBy }: ReportedRunDto) => long(startedBy),
  };
  const note = ({ problem, target }: ReportedRunDto): Content =>
    withClock(problem ?? (target && `to ${target}`), clock);

  return markup`
<h2 id="cluster-${name}">${name}</h2>
<p class="quiet">${formatSelector(labels).replaceAll(',', ', ')}</p>
${leftAt !== null && markup`<p>It was last in the fleet at ${clock(leftAt)}.</p>`}
<h3>RPO</h3>
${table(`RPO of ${name}`, rpo.spans, '', {
  From: ({ since }) => clock(since),
  To: ({ until }) => clock(until),
  For: ({ since, until }) => length(secondsBetween(since, until)),
  State: ({ state }) => toned(RPO_TONES[state], state),
  Target: ({ target }) => target ?? '–',
  Why: ({ reason }) => reason,
})}
<h3>Drills</h3>
${table(`Drills of ${name}`, drills, 'None.', {
  ...runColumns,
  Recovery: ({ recoverySeconds }) => length(recoverySeconds),
  Note: note,
})}
<h3>Restores</h3>
${table(`Restores of ${name}`, restores, 'None.', {
  ...runColumns,
  Took: ({ startedAt, finishedAt }) => length(secondsBetween(startedAt, finishedAt)),
  Note: note,
})}
<h3>Backups</h3>
${table(`Backups of ${name}`, backups, 'No full or incremental backup.', {
  Started: ({ startedAt }) => clock(startedAt),
  Mode: ({ mode }) => mode,
  Outcome: ({ outcome }) => toned(isBad(outcome) ? 'bad' : '', outcome),
  Took: ({ startedAt, endedAt }) => length(endedAt ? secondsBetween(startedAt, endedAt) : null),
  Stored: ({ storedBytes }) => (storedBytes === null ? '–' : formatSize(storedBytes)),
  Note: ({ problem, deleted }) => problem ?? (deleted && 'deleted since'),
})}
${tally.archiveBackups > 0 && markup`<p>Archive backups, which store only WAL and are not listed: ${tally.archiveBackups}.</p>`}`;
}

function table<Row>(
  label: string,
  rows: readonly Row[],
  otherwise: string,
  columns: Readonly<Record<string, (row: Row) => Content>>,
): Markup {
  if (rows.length === 0) return markup`<p class="quiet">${otherwise}</p>`;
  const headings = Object.keys(columns).map((name) => markup`<th scope="col">${name}</th>`);
  const lines = rows.map(
    (row) =>
      markup`<tr>${Object.values(columns).map((cell) => markup`<td>${cell(row)}</td>`)}</tr>\n`,
  );
  return markup`<div class="scroll" role="region" aria-label="${label}" tabindex="0"><table>
<thead><tr>${headings}</tr></thead>
<tbody>${lines}</tbody></table></div>`;
}

function toned(tone: string, word: string): Markup {
  return markup`<span class="word ${tone}">${word}</span>`;
}

/** A long name breaks, and does not push the table off the paper. */
function long(text: string): Markup {
  return markup`<span class="long">${text}</span>`;
}

function length(seconds: number | null): Content {
  return seconds === null ? '–' : toned('', formatSeconds(seconds));
}
