import { useInfiniteQuery } from '@tanstack/react-query';
import type { ReactNode } from 'react';
import { Link } from 'react-router';

import { api, bodyOf, type Workflow } from '../api/client';
import { formatSpan, secondsBetween, sentence } from '../format';
import { Field } from '../ui/form';
import { usePeriod, type Period } from '../ui/period';
import { Empty, Heading, Loaded } from '../ui/states';
import { Table } from '../ui/table';
import { useParameter } from '../ui/use-parameter';
import { Status, Time } from '../ui/values';
import { Words } from '../ui/words';

const STATES: Array<Workflow['state']> = ['failed', 'running', 'queued', 'cancelled', 'succeeded'];

type Filter = Partial<Pick<Workflow, 'kind' | 'state'> & Period> & {
  cluster?: string;
  parent?: string;
};

export function WorkflowsPage(): ReactNode {
  const [stateText, setState] = useParameter('state');
  const [kindText, setKind] = useParameter('kind');
  const state = STATES.find((one) => one === stateText);
  const kind = WORKFLOW_KINDS.find((one) => one === kindText);
  const [period, periodFields] = usePeriod();

  return (
    <>
      <Heading title="Workflows" />
      <div className="filters">
        {(
          [
            ['State', stateText, setState, STATES],
            ['Kind', kindText, setKind, WORKFLOW_KINDS],
          ] as const
        ).map(([label, value, set, choices]) => (
          <Field key={label} label={label}>
            <select value={value} onChange={({ target }) => set(target.value)}>
              <option value="">any</option>
              {choices.map((choice) => (
                <option key={choice}>{choice}</option>
              ))}
            </select>
          </Field>
        ))}
        {periodFields}
      </div>
      <WorkflowList
        filter={{ ...period, state, kind, parent: state || kind ? undefined : 'none' }}
        step={50}
      >
        {state || kind || period.since || period.until ? (
          'No workflow matches. Widen the filters.'
        ) : (
          <>
            Nothing has run yet. Open a cluster in the <Link to="/">fleet</Link> and back it up.
          </>
        )}
      </WorkflowList>
    </>
  );
}

/** `children` is shown when there is none. */
export function WorkflowList({
  filter,
  step,
  children,
}: {
  filter: Filter;
  step: number;
  children?: ReactNode;
}): ReactNode {
  const workflows = useInfiniteQuery({
    queryKey: ['workflows', filter, step],
    queryFn: ({ pageParam: cursor }) =>
      bodyOf(api.GET('/v1/workflows', { params: { query: { ...filter, cursor, limit: step } } })),
    initialPageParam: undefined as string | undefined,
    getNextPageParam: ({ nextCursor }) => nextCursor,
    select: ({ pages }) => pages.flatMap(({ items }) => items),
    refetchInterval: 3000,
  });

  return (
    <Loaded query={workflows}>
      {(rows) =>
        rows.length === 0 ? (
          <Empty>{children}</Empty>
        ) : (
          <Table
            label="Workflows"
            rows={rows}
            step={step}
            more={workflows.hasNextPage && workflows.fetchNextPage}
            keyOf={({ id }) => id}
            columns={{
              Workflow: (workflow) => (
                <Link to={`/workflows/${workflow.id}`} className="name">
                  {workflow.title}
                </Link>
              ),
              ...(!filter.cluster && {
                Cluster: ({ cluster, summary }: Workflow) =>
                  cluster ? (
                    <Link to={`/clusters/${cluster}`}>{cluster}</Link>
                  ) : (
                    `${summary?.total} clusters`
                  ),
              }),
              State: ({ state, error }) => (
                <span className="wide">
                  <Status of={state} /> {error && <Words of={sentence(error.message)} />}
                </span>
              ),
              Started: ({ createdAt }) => <Time at={createdAt} />,
              Took: (workflow) => <span className="unbroken">{timeOf(workflow)}</span>,
              By: ({ startedBy }) => startedBy,
            }}
          />
        )
      }
    </Loaded>
  );
}

/** One that is in its first run shows how long it has been open. */
function timeOf({ tookSeconds, run, createdAt }: Workflow): string {
  const seconds = tookSeconds ?? (run === 1 ? secondsBetween(createdAt, null) : null);
  return seconds === null ? '–' : formatSpan(seconds);
}
