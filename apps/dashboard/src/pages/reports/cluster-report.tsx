import type { ReactNode } from 'react';

import type { Schemas } from '../../api/client';
import { MODE_LABELS, formatSize, formatSpan, secondsBetween, sentence } from '../../format';
import { Dialog } from '../../ui/form';
import { Section } from '../../ui/states';
import { Table } from '../../ui/table';
import { Status, Time } from '../../ui/values';
import { Words } from '../../ui/words';

type Run = Schemas['ReportedRunDto'];
type RpoState = Schemas['SpanDto']['state'];

const RPO_LOOKS: Readonly<Record<RpoState, readonly [tone: string, sign: string]>> = {
  met: ['ok', '✓'],
  missed: ['critical', '✕'],
  unknown: ['warning', '?'],
  'no target': ['idle', '○'],
};

export function RpoStatus({ of }: { of: RpoState }): ReactNode {
  const [tone, sign] = RPO_LOOKS[of];
  return (
    <span className={`status ${tone}`}>
      <span aria-hidden="true">{sign}</span> {of}
    </span>
  );
}

/** Everything that a report holds on one cluster. */
export function ClusterReport({
  of: { name, rpo, drills, restores, backups, tally },
  onClose,
}: {
  of: Schemas['ClusterReportDto'];
  onClose: () => void;
}): ReactNode {
  return (
    <Dialog title={`Report on ${name}`} onClose={onClose}>
      <button onClick={onClose}>Close</button>
      <List
        title="RPO"
        rows={rpo.spans}
        keyOf={({ since }) => since}
        columns={{
          From: ({ since }) => <Time at={since} />,
          For: ({ since, until }) => length(secondsBetween(since, until)),
          Target: ({ target }) => target ?? '–',
          State: ({ state, reason }) => noted(<RpoStatus of={state} />, reason),
        }}
      />
      <List
        title="Drills"
        rows={drills}
        keyOf={keyOfRun}
        columns={{
          Started: ({ startedAt }) => <Time at={startedAt} />,
          Recovery: ({ recoverySeconds }) => length(recoverySeconds),
          Outcome: outcomeOf,
        }}
      />
      <List
        title="Restores"
        rows={restores}
        keyOf={keyOfRun}
        columns={{ Started: ({ startedAt }) => <Time at={startedAt} />, Outcome: outcomeOf }}
      />
      <List
        title="Backups"
        rows={backups}
        keyOf={({ id, startedAt }) => id ?? startedAt}
        columns={{
          Started: ({ startedAt }) => <Time at={startedAt} />,
          Mode: ({ mode }) => MODE_LABELS[mode],
          Stored: ({ storedBytes }) => (
            <span className="unbroken">{storedBytes === null ? '–' : formatSize(storedBytes)}</span>
          ),
          Outcome: ({ outcome, problem, deleted }) =>
            noted(
              outcome === 'failed' || outcome === 'corrupt' ? <strong>{outcome}</strong> : outcome,
              problem ?? (deleted ? 'deleted since' : null),
            ),
        }}
      />
      {tally.archiveBackups > 0 && <p>ARCH backups that are not listed: {tally.archiveBackups}.</p>}
    </Dialog>
  );
}

/** Newest first, as the other lists of the pages are. */
function List<Row>({
  title,
  rows,
  ...table
}: {
  title: string;
  rows: readonly Row[];
  keyOf: (row: Row) => string;
  columns: Readonly<Record<string, (row: Row) => ReactNode>>;
}): ReactNode {
  return (
    <Section title={title}>
      {rows.length === 0 ? (
        <p className="quiet">None.</p>
      ) : (
        <Table label={title} rows={rows.toReversed()} step={20} {...table} />
      )}
    </Section>
  );
}

function keyOfRun({ workflowId, run }: Run): string {
  return `${workflowId} ${run}`;
}

function outcomeOf({ state, title, startedBy, target, problem }: Run): ReactNode {
  const what = sentence(`${title}${target ? ` to ${target}` : ''}, by ${startedBy}`);
  return noted(<Status of={state} />, problem ? `${what} ${sentence(problem)}` : what);
}

function noted(word: ReactNode, note: string | null): ReactNode {
  return (
    <span className="wide">
      {word}{' '}
      {note && (
        <span className="quiet">
          <Words of={sentence(note)} />
        </span>
      )}
    </span>
  );
}

function length(seconds: number | null): ReactNode {
  return <span className="unbroken">{seconds === null ? '–' : formatSpan(seconds)}</span>;
}
