import type { UseQueryResult } from '@tanstack/react-query';
import { useEffect, useRef, type ReactNode, type Ref } from 'react';

import { ApiError, type Problem } from '../api/client';
import { sentence } from '../format';
import { inWords, withMarkedFields } from '../page-terms';
import { Time } from './values';
import { Words } from './words';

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
  ref,
}: {
  problem: Problem;
  ref?: Ref<HTMLDivElement>;
}): ReactNode {
  // A fact that is a part of the message, as each of a refused form's is, is not said twice.
  const known = Object.entries(facts)
    .filter(([, value]) => value !== null)
    .map(([name, value]) => [name, String(value)] as const)
    .filter(([name, text]) => text !== message && !(message.includes(text) && text.includes(name)));
  const said = code === 'INVALID_REQUEST' ? withMarkedFields(message, facts) : message;
  return (
    <div role="alert" className="note critical" ref={ref}>
      <strong>
        <Words of={sentence(said)} />
      </strong>
      <p>
        <Words of={hint} />
      </p>
      <p className="quiet small">
        <Words
          of={[code, ...known.map(([name, value]) => `${inWords(name)}: ${value}`)].join(' · ')}
        />
      </p>
    </div>
  );
}

/** The refusal of something that the user has just done. It is scrolled into view, in a dialog too. */
export function Failure({ error }: { error: Error | null }): ReactNode {
  const note = useRef<HTMLDivElement>(null);
  const message = error?.message;
  useEffect(() => {
    note.current?.scrollIntoView({ block: 'nearest' });
  }, [message]);
  return error && <ProblemNote problem={problemOf(error)} ref={note} />;
}

function problemOf(error: Error): Problem {
  return error instanceof ApiError
    ? error.problem
    : { code: 'INTERNAL_ERROR', message: error.message, facts: {}, hint: 'Reload the page.' };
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
  if (error && (data === undefined || !isPassing)) {
    return <ProblemNote problem={problemOf(error)} />;
  }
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
