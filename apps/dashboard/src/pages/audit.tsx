import { keepPreviousData, useInfiniteQuery } from '@tanstack/react-query';
import type { ReactNode } from 'react';

import { api, bodyOf, type Schemas } from '../api/client';
import { Field } from '../ui/form';
import { usePeriod } from '../ui/period';
import { Empty, Loaded, Section } from '../ui/states';
import { Table } from '../ui/table';
import { useParameter } from '../ui/use-parameter';
import { Time } from '../ui/values';
import { Words } from '../ui/words';

type Entry = Schemas['AuditEntryDto'];
type Kind = NonNullable<Entry['kind']>;

const KINDS: Readonly<Record<Kind, string>> = {
  backup: 'backups and mirrors',
  restore: 'restores, drills and copies',
  retention: 'deletions and pins',
  workflow: 'cancels and retries',
  policy: 'policies and limits',
  fleet: 'hosts, labels and retirements',
  alert: 'alerts',
  access: 'tokens, groups and sign-ins',
};

export function AuditLog(): ReactNode {
  const [period, periodFields] = usePeriod();
  const [kindText, setKind] = useParameter('kind');
  const [actor, setActor] = useParameter('actor');
  const kind = Object.hasOwn(KINDS, kindText) ? (kindText as Kind) : undefined;
  const filter = { ...period, kind, actor: actor.trim() || undefined };

  const audit = useInfiniteQuery({
    queryKey: ['audit', filter],
    queryFn: ({ pageParam: cursor }) =>
      bodyOf(api.GET('/v1/audit', { params: { query: { ...filter, cursor, limit: 50 } } })),
    initialPageParam: undefined as string | undefined,
    getNextPageParam: ({ nextCursor }) => nextCursor,
    select: ({ pages }) => pages.flatMap(({ items }) => items),
    placeholderData: keepPreviousData,
  });

  return (
    <Section title="Audit log">
      <div className="filters">
        {periodFields}
        <Field label="Kind">
          <select value={kindText} onChange={({ target }) => setKind(target.value)}>
            <option value="">any</option>
            {Object.entries(KINDS).map(([value, words]) => (
              <option key={value} value={value}>
                {words}
              </option>
            ))}
          </select>
        </Field>
        <Field label="Who">
          <input type="search" value={actor} onChange={({ target }) => setActor(target.value)} />
        </Field>
      </div>
      <Loaded query={audit}>
        {(entries) =>
          entries.length === 0 ? (
            <Empty>No entry matches. Widen the filters.</Empty>
          ) : (
            <Table
              label="Audit log"
              rows={entries}
              step={50}
              more={audit.hasNextPage && audit.fetchNextPage}
              keyOf={({ id }) => id}
              columns={{
                When: ({ at }) => <Time at={at} />,
                What: (entry) => <Sentence of={entry} />,
                Outcome: ({ outcome }) => (
                  <span className="unbroken">
                    {outcome === 'done' || outcome === 'accepted' ? (
                      outcome
                    ) : (
                      <strong>{outcome}</strong>
                    )}
                  </span>
                ),
                Address: ({ address }) => <span className="quiet unbroken">{address}</span>,
              }}
            />
          )
        }
      </Loaded>
    </Section>
  );
}

/** It opens to the request itself, which has the fields that the sentence leaves out. */
function Sentence({ of: { sentence, method, path, body, status } }: { of: Entry }): ReactNode {
  return (
    <details className="wide">
      <summary>
        <Words of={sentence} />
      </summary>
      <code>
        {method} {path} {Object.keys(body).length > 0 && JSON.stringify(body).slice(0, 4000)} →{' '}
        {status ?? 'no reply'}
      </code>
    </details>
  );
}
