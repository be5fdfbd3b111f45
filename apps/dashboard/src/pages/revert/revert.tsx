import { useMutation, useQuery } from '@tanstack/react-query';
import { useState, type ReactNode } from 'react';
import { Link, useNavigate, useParams, useSearchParams } from 'react-router';

import { api, bodyOf, type Workflow } from '../../api/client';
import { getWorkflow } from '../../api/queries';
import { plural } from '../../format';
import { useMay } from '../../shell/session';
import { Field, Form } from '../../ui/form';
import { Empty, Failure, Heading, ProblemNote, Section } from '../../ui/states';
import { Time } from '../../ui/values';
import { AboutCluster } from '../../ui/words';
import { ConfirmName } from '../restore/plan';
import {
  CHOICES,
  hasSameCounts,
  isSameAccident,
  queryOf,
  requestIn,
  type ConflictChoice,
  type RevertRequest,
} from './address';
import { Counts, nameTransactions, rowsWritten, total, type Summary } from './counts';
import { WhatChoice, useWhat } from './what';

const PREVIEW_POLL_INTERVAL = 500;

/** The fields of a request that say how its transactions are taken back. */
type How = Pick<RevertRequest, 'exceptTables' | 'onConflict' | 'lockTimeout'>;

export function RevertPage(): ReactNode {
  const name = useParams()['name']!;
  const may = useMay('admin');
  return (
    <AboutCluster value={name}>
      <Heading title={`Revert changes in ${name}`}>
        <Link to={`/clusters/${name}`}>Back to the cluster</Link>
      </Heading>
      {may ? (
        <Choices name={name} />
      ) : (
        <Empty>A revert needs an admin. Send this page's link to one.</Empty>
      )}
    </AboutCluster>
  );
}

function Choices({ name }: { name: string }): ReactNode {
  const [query, setQuery] = useSearchParams();
  const linked = requestIn(query);
  const what = useWhat(linked);
  const { exceptTables, onConflict, lockTimeout } = linked;
  const [how, setHow] = useState<How>({ exceptTables, onConflict, lockTimeout });
  const request = { ...what.request, ...how };

  const ask = useMutation({
    mutationFn: (_: FormData) => postRevert(name, { ...request, dryRun: true }),
    onSuccess: ({ id }) => setQuery([...queryOf(request), ['preview', id]], { replace: true }),
  });
  const { preview, error } = usePreview(name, query.get('preview'), request);
  const summary = preview?.result.revert;
  const isWorking = preview?.finishedAt === null;
  // Any change that bears on the counts needs a new preview, so that what is confirmed is what was read.
  const isCurrent = summary !== undefined && hasSameCounts(preview!.request, request);

  return (
    <>
      <Section title="1. What to take back">
        <WhatChoice of={what} />
      </Section>
      <Section title="2. The preview">
        <Failure error={error} />
        {preview && <Preview of={preview} isCurrent={isCurrent} />}
        <HowChoice how={how} tables={tablesOf(preview)} onChange={setHow} />
        {what.missing ? (
          <p className="quiet">{what.missing}</p>
        ) : (
          <Form
            mutation={ask}
            submit={summary ? 'Preview again' : 'Show the preview'}
            disabled={isWorking}
          >
            <p className="quiet">A preview changes nothing, and locks no row.</p>
          </Form>
        )}
      </Section>
      {isCurrent && summary.outcome === 'preview' && (
        <Section title="3. The revert">
          <Confirmation
            key={`${preview!.id} ${String(queryOf(request))}`}
            name={name}
            request={{ ...request, ofPreview: preview!.id }}
            summary={summary}
          />
        </Section>
      )}
    </>
  );
}

function postRevert(name: string, body: RevertRequest, key?: string): Promise<Workflow> {
  const header = key === undefined ? {} : { 'Idempotency-Key': key };
  return bodyOf(
    api.POST('/v1/clusters/{name}/reverts', { params: { path: { name }, header }, body }),
  );
}

/** The workflow that the address names, if it has looked at these very transactions and written nothing. */
function usePreview(
  name: string,
  id: string | null,
  request: RevertRequest,
): { preview: Workflow | undefined; error: Error | null } {
  const { data, error } = useQuery({
    queryKey: ['workflow', id],
    queryFn: () => getWorkflow(id!),
    enabled: id !== null,
    refetchInterval: ({ state }) => (state.data?.finishedAt ? false : PREVIEW_POLL_INTERVAL),
  });
  const fits =
    data?.kind === 'revert' &&
    data.cluster === name &&
    data.result.revert?.outcome !== 'reverted' &&
    isSameAccident(data.request, request);
  return { preview: fits ? data : undefined, error };
}

/** The tables that can be left out: the one that a preview was refused for, or those that it counts. */
function tablesOf(preview: Workflow | undefined): string[] {
  const refused = preview?.error?.facts['table'];
  if (typeof refused === 'string') return [refused];
  const counted = preview?.result.revert?.tables.map(({ table }) => table) ?? [];
  return counted.length > 1 ? counted : [];
}

function Preview({ of, isCurrent }: { of: Workflow; isCurrent: boolean }): ReactNode {
  const { id, agent, state, finishedAt, error, result } = of;
  const link = <Link to={`/workflows/${id}`}>Its workflow</Link>;
  if (finishedAt === null) {
    return (
      <p role="status">
        {state === 'queued'
          ? `Waiting for the agent ${agent}…`
          : `The agent ${agent} is reading the old rows from the backups…`}{' '}
        {link} has the log.
      </p>
    );
  }
  if (!result.revert) {
    return error ? <ProblemNote problem={error} /> : <p>The preview was cancelled.</p>;
  }

  return (
    <div role="status">
      <p>
        {result.revert.outcome === 'unchanged'
          ? 'A revert would have written nothing'
          : `This is what a revert of ${nameTransactions(result.revert)} would have written`}{' '}
        at <Time at={finishedAt} />.
      </p>
      <Counts of={result.revert} agent={agent} />
      {!isCurrent && (
        <p className="note warning">These counts are of other choices. Preview again to go on.</p>
      )}
    </div>
  );
}

function HowChoice({
  how,
  tables,
  onChange,
}: {
  how: How;
  tables: readonly string[];
  onChange: (how: How) => void;
}): ReactNode {
  const { exceptTables = [], onConflict = 'refuse', lockTimeout = '' } = how;
  const names = [...new Set([...tables, ...exceptTables])].sort();
  const leaveOut = (table: string, isOut: boolean): void => {
    const out = names.filter((one) => (one === table ? isOut : exceptTables.includes(one)));
    onChange({ ...how, exceptTables: out.length > 0 ? out : undefined });
  };

  return (
    <>
      {names.length > 0 && (
        <fieldset className="choices">
          <legend>Tables to leave as they are, such as an audit log that a trigger wrote</legend>
          {names.map((table) => (
            <label key={table}>
              <input
                type="checkbox"
                checked={exceptTables.includes(table)}
                onChange={({ target }) => leaveOut(table, target.checked)}
              />{' '}
              Leave out {table}
            </label>
          ))}
        </fieldset>
      )}
      <div className="filters">
        <Field label="If a row is in conflict" help="Such as one that has changed again since.">
          <select
            value={onConflict}
            onChange={({ target }) =>
              onChange({ ...how, onConflict: target.value as ConflictChoice })
            }
          >
            {Object.entries(CHOICES).map(([choice, words]) => (
              <option key={choice} value={choice}>
                {words}
              </option>
            ))}
          </select>
        </Field>
        <Field label="Wait for a locked row" help="At most so long, such as 30s.">
          <input
            value={lockTimeout}
            placeholder="5s"
            onChange={({ target }) =>
              onChange({ ...how, lockTimeout: target.value.trim() || undefined })
            }
          />
        </Field>
      </div>
    </>
  );
}

function Confirmation({
  name,
  request,
  summary,
}: {
  name: string;
  request: RevertRequest;
  summary: Summary;
}): ReactNode {
  const navigate = useNavigate();
  const [typed, setTyped] = useState('');
  // After a lost reply, a second click finds the first revert and starts no other.
  const [key] = useState(() => crypto.getRandomValues(new Uint32Array(4)).join('-'));
  const revert = useMutation({
    mutationFn: (_: FormData) => postRevert(name, { ...request, confirm: typed }, key),
    onSuccess: ({ id }) => navigate(`/workflows/${id}`),
  });

  const [conflicts, overwritten] = [total(summary, 'conflicts'), total(summary, 'overwritten')];
  if (conflicts > 0 && (request.onConflict ?? 'refuse') === 'refuse') {
    return (
      <p className="note warning">
        With {plural(conflicts, 'row')} in conflict, the revert would write nothing. Choose above
        what is to happen to such a row.
      </p>
    );
  }

  return (
    <Form mutation={revert} submit="Revert" dangerous disabled={typed !== name}>
      <p>
        This writes {plural(rowsWritten(summary), 'row')}
        {summary.objects.length > 0 && ` and ${plural(summary.objects.length, 'object')}`} to the
        running database {summary.database}, in one transaction. No trigger fires.
        {overwritten > 0 && ` In ${plural(overwritten, 'row')}, later changes are lost.`}
        {conflicts > overwritten && ` It skips ${plural(conflicts - overwritten, 'row')}.`}
      </p>
      <ConfirmName
        name={name}
        typed={typed}
        onChange={setTyped}
        help="Each row is compared again under its lock, so the counts may differ by then."
      />
    </Form>
  );
}
