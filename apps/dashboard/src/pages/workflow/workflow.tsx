import { useMutation } from '@tanstack/react-query';
import { useState, type ReactNode } from 'react';
import { Link, useParams } from 'react-router';

import { api, bodyOf, type Schemas, type Workflow } from '../../api/client';
import { queryClient } from '../../api/queries';
import { formatSize, formatSpan, sentence } from '../../format';
import { useMay } from '../../shell/session';
import { Dialog, Form } from '../../ui/form';
import { Empty, Failure, Heading, Loaded, ProblemNote, Section } from '../../ui/states';
import { Facts, Status, Time } from '../../ui/values';
import { AboutCluster, Words } from '../../ui/words';
import { Decisions } from '../cluster/retention';
import { ConfirmName, Members, Plan, UndoPlan } from '../restore/plan';
import { WorkflowList } from '../workflows';
import { RescueAgain, foundSchemaTaken } from '../cluster/rescue';
import { JobGraph } from './job-graph';
import { WhatIsLeft } from './left';
import { Rescued } from './rescued';
import { Upgraded } from './upgraded';
import { Reverted, metConflicts, wishOfRevert } from './reverted';
import { StateNow } from './state-now';
import { useLiveWorkflow, type LogLine } from './use-live-workflow';

export function WorkflowPage(): ReactNode {
  const id = useParams()['id']!;
  return <LiveWorkflow key={id} id={id} />;
}

function LiveWorkflow({ id }: { id: string }): ReactNode {
  const [query, logs] = useLiveWorkflow(id);
  const { data } = query;
  const title = data
    ? data.title.replace(/^./, (first) => first.toUpperCase()) +
      (data.cluster ? ` of ${data.cluster}` : '')
    : 'Workflow';

  return (
    <AboutCluster value={data?.cluster ?? undefined}>
      <Heading title={title}>
        {data && (
          <>
            <span role="status">
              <Status of={data.cancelling ? 'cancelling' : data.state} />
            </span>
            <Controls workflow={data} />
          </>
        )}
      </Heading>
      <Loaded query={query}>{(workflow) => <Details workflow={workflow} logs={logs} />}</Loaded>
    </AboutCluster>
  );
}

function Details({ workflow, logs }: { workflow: Workflow; logs: LogLine[] }): ReactNode {
  const { id, cluster, parentId, steps, summary, createdAt, finishedAt, run } = workflow;
  const { backup, plan, left, decisions, recoverySeconds } = workflow.result;
  const error =
    workflow.error ?? steps.find((step) => step.error && step.state === 'running')?.error;

  return (
    <>
      {left && <WhatIsLeft left={left} />}
      {error && <ProblemNote problem={error} />}
      {finishedAt && touchesServer(workflow) && <StateNow workflow={workflow} />}
      <Upgraded of={workflow} />
      {workflow.result.rescue && <Rescued of={workflow.result.rescue} workflow={workflow} />}
      {finishedAt && workflow.kind === 'revert' && <Reverted workflow={workflow} />}
      {steps.length > 0 && (
        <Section title="Steps">
          <JobGraph steps={steps} />
        </Section>
      )}
      <Facts
        of={{
          Cluster: cluster && <Link to={`/clusters/${cluster}`}>{cluster}</Link>,
          Clusters:
            summary &&
            Object.entries(summary)
              .filter(([, count]) => count > 0)
              .map(([state, count]) => `${count} ${state}`)
              .join(', '),
          'Part of': parentId && <Link to={`/workflows/${parentId}`}>a fleet backup</Link>,
          Agent: workflow.agent,
          Note: workflow.agentReason && sentence(workflow.agentReason),
          'Asked for': ['restore', 'revert'].includes(workflow.kind) && (
            <Words of={wishOf(workflow)} />
          ),
          Started: (
            <>
              <Time at={createdAt} />, by {workflow.startedBy}
              {run > 1 && `; this is run ${run}`}
            </>
          ),
          Took: workflow.tookSeconds !== null && formatSpan(workflow.tookSeconds),
          Backup: backup && (
            <Link to={`/clusters/${cluster}?backup=${backup.id}`}>
              {backup.id}, {formatSize(backup.storedBytes)} stored
            </Link>
          ),
          'Recovery time': recoverySeconds !== undefined && formatSpan(recoverySeconds),
        }}
      />
      {plan && !workflow.result.rescue && (
        <Section title="Plan">
          <Plan of={plan} />
          <Members of={workflow.result.patroni} pauses={steps.at(-1)?.name === 'hold'} />
        </Section>
      )}
      {workflow.result.undo && (
        <Section title="Plan">
          <UndoPlan of={workflow.result.undo} />
        </Section>
      )}
      {decisions && (
        <Section title="Decisions">
          <Decisions of={decisions} />
        </Section>
      )}
      {summary ? (
        <>
          {summary.failed > 0 && (
            <Section title="Failed">
              <WorkflowList filter={{ parent: id, state: 'failed' }} step={20} />
            </Section>
          )}
          <Section title="All clusters">
            <WorkflowList filter={{ parent: id }} step={50} />
          </Section>
        </>
      ) : (
        <Section title="Log">
          {logs.length === 0 ? (
            <Empty>
              {finishedAt
                ? 'Its steps said nothing.'
                : 'Nothing yet. A workflow waits for its agent, and for room under the limits.'}
            </Empty>
          ) : (
            <ol className="log">
              {logs.map(({ id: key, at, step, level, message }) => (
                <li key={key} className={level}>
                  <Time at={at} /> <strong>{step}</strong>{' '}
                  {level !== 'info' && `${level.toUpperCase()}: `}
                  <Words of={message} />
                </li>
              ))}
            </ol>
          )}
        </Section>
      )}
    </>
  );
}

function touchesServer({ kind, request, result }: Workflow): boolean {
  const { dryRun } = request as Schemas['RestoreRequestDto'];
  const isUntouched = dryRun || result.left?.server === 'untouched';
  return kind === 'open' || kind === 'start' || (kind === 'restore' && !isUntouched);
}

function wishOf(workflow: Workflow): string {
  if (workflow.kind === 'revert') return wishOfRevert(workflow);
  const { request } = workflow;
  const { target = {}, pgdata, undo, forgetOld } = request as Schemas['RestoreRequestDto'];
  if (forgetOld) return 'to give up the cluster that the last restore replaced';
  if (undo) return 'the cluster that the last restore replaced';
  const point = Object.entries(target)
    .map(([name, value]) => `${name} ${String(value)}`)
    .join(', ');
  return `${pgdata === undefined ? 'the cluster itself' : `a copy in ${pgdata}`} to ${point || 'the latest moment'}`;
}

function Controls({ workflow }: { workflow: Workflow }): ReactNode {
  const { id, kind, cluster, state, request, finishedAt, cancelling } = workflow;
  const may = useMay(workflow.needs);
  const [[isAsking, typed], setAsking] = useState([false, '']);

  const params = { path: { id } };
  const onSuccess = (changed: Workflow): void => {
    queryClient.setQueryData(['workflow', id], changed);
    setAsking([false, '']);
  };
  const cancel = useMutation({
    mutationFn: () => bodyOf(api.POST('/v1/workflows/{id}/cancel', { params })),
    onSuccess,
  });
  const retry = useMutation({
    mutationFn: (_: FormData) =>
      bodyOf(
        api.POST('/v1/workflows/{id}/retry', { params, body: { confirm: typed || undefined } }),
      ),
    onSuccess,
  });
  const isSure = (): boolean =>
    kind !== 'restore' ||
    confirm(
      'If the restore has stopped a server, that one is started again, unless its cluster is not kept or the restored one has opened. This page then says what is left. Cancel it?',
    );
  if (!may) return null;

  const { patroni } = workflow.result;
  const isRevert = kind === 'revert';
  const isRetryFutile = foundSchemaTaken(workflow) || metConflicts(workflow);

  return (
    <div className="actions">
      {finishedAt === null && (
        <button disabled={cancelling} onClick={() => isSure() && cancel.mutate()}>
          Cancel
        </button>
      )}
      {foundSchemaTaken(workflow) && <RescueAgain workflow={workflow} />}
      {(state === 'failed' || state === 'cancelled') && !isRetryFutile && (
        <button
          className="primary"
          disabled={retry.isPending}
          onClick={() =>
            'confirm' in request ? setAsking([true, '']) : retry.mutate(new FormData())
          }
        >
          Retry
        </button>
      )}
      <Failure error={cancel.error ?? (isAsking ? null : retry.error)} />
      {isAsking && (
        <Dialog title={`Retry the ${kind}`} onClose={() => setAsking([false, ''])}>
          <Form
            mutation={retry}
            submit={isRevert ? 'Revert' : 'Overwrite and restore'}
            dangerous
            disabled={typed !== cluster}
            onCancel={() => setAsking([false, ''])}
          >
            <p>
              It {isRevert ? 'takes back' : 'restores'} <Words of={wishOf(workflow)} />, on{' '}
              {patroni ? 'every member' : `the agent ${workflow.agent}`}.
            </p>
            <ConfirmName
              name={cluster!}
              typed={typed}
              onChange={(text) => setAsking([true, text])}
              help={isRevert ? 'It changes rows in the running database.' : undefined}
            />
          </Form>
        </Dialog>
      )}
    </div>
  );
}
