import type { UseQueryResult } from '@tanstack/react-query';
import { useEffect, type ReactNode } from 'react';

import { ApiError, type Problem } from '../api/client';
import { sentence } from '../format';
import { Time } from './values';

export function Heading({ title, children }: { title: string; children?: ReactNode }): ReactNode {
  useEffect(() => void (document.title = `${title} · pgmuster`), [title]);
  return (
    <div className="heading">
      <h1>{title}</h1>
      {children}
    </div>
  );
}

export function Section({
  title,
  actions,
  children,
}: {
  title: string;
  actions?: ReactNode;
  children: ReactNode;
}): ReactNode {
  return (
    <section aria-label={title}>
      <div className="heading">
        <h2>{title}</h2>
        {actions}
      </div>
      {children}
    </section>
  );
}

/** Say what the next step is. */
export function Empty({ children }: { children: ReactNode }): ReactNode {
  return <p className="empty">{children}</p>;
}

export function ProblemNote({
  problem: { code, message, facts, hint },
}: {
  problem: Problem;
}): ReactNode {
  const known = Object.entries(facts).filter(([, value]) => value !== null && value !== message);
  return (
    <div role="alert" className="note critical">
      <strong>{sentence(message)}</strong>
      <p>{hint}</p>
      <p className="quiet small">
        {[code, ...known.map(([name, value]) => `${name}: ${String(value)}`)].join(' · ')}
      </p>
    </div>
  );
}

export function Failure({ error }: { error: Error | null }): ReactNode {
  if (!error) return null;
  const problem =
    error instanceof ApiError
      ? error.problem
      : { code: 'INTERNAL_ERROR', message: error.message, facts: {}, hint: 'Reload the page.' };
  return <ProblemNote problem={problem} />;
}

/** What was last known stays in view when the API goes away, and says how old it is. */
export function Loaded<T>({
  query,
  children,
}: {
  query: Pick<UseQueryResult<T>, 'data' | 'error' | 'dataUpdatedAt'>;
  children: (data: T) => ReactNode;
}): ReactNode {
  const { data, error, dataUpdatedAt } = query;
  const isPassing = error instanceof ApiError && (error.status === 0 || error.status >= 500);
  if (error && (data === undefined || !isPassing)) return <Failure error={error} />;
  if (data === undefined) {
    return (
      <p role="status" className="quiet">
        Loading…
      </p>
    );
  }

  return (
    <>
      {error && (
        <div role="alert" className="note warning">
          <strong>Connection lost.</strong> This is how things stood at <Time at={dataUpdatedAt} />.
          Trying again…
        </div>
      )}
      {children(data)}
    </>
  );
}
