import { useMutation, type UseQueryResult } from '@tanstack/react-query';
import { useState, type ReactNode } from 'react';
import { Link, useNavigate } from 'react-router';

import { api, bodyOf, type Schemas, type WalEvent } from '../../api/client';
import { plural, sentence } from '../../format';
import { useMay } from '../../shell/session';
import { describeEvent, keyOf } from '../../timeline/events';
import { Dialog, Field, Form, textOf } from '../../ui/form';
import { Empty, Failure, Section } from '../../ui/states';
import { Table } from '../../ui/table';
import { Facts, Time } from '../../ui/values';

export const PERIODS = { '1d': 'the last day', '7d': 'the last week', '31d': 'the last month' };

interface EventsProps {
  readonly query: UseQueryResult<Schemas['EventListDto']>;
  readonly since: string;
  readonly onSince: (since: string) => void;
  readonly onChoose: (event: WalEvent) => void;
}

export function Events({ query, since, onSince, onChoose }: EventsProps): ReactNode {
  const [search, setSearch] = useState('');
  const { items = [], older = 0, warnings = [] } = query.data ?? {};
  const words = search.toLowerCase().split(/\s+/);
  const found = items.filter((event) => {
    const text = `${event.kind} ${describeEvent(event)} ${event.database ?? ''} ${event.xid ?? ''}`;
    return words.every((word) => text.toLowerCase().includes(word));
  });

  return (
    <Section
      title="Events"
      actions={
        <button disabled={query.isFetching} onClick={() => void query.refetch()}>
          {query.isFetching ? 'Reading the WAL…' : 'Look again'}
        </button>
      }
    >
      <div className="filters">
        <Field label="Search the events">
          <input type="search" value={search} onChange={({ target }) => setSearch(target.value)} />
        </Field>
        <Field label="Period">
          <select value={since} onChange={({ target }) => onSince(target.value)}>
            {Object.entries(PERIODS).map(([value, label]) => (
              <option key={value} value={value}>
                {label}
              </option>
            ))}
          </select>
        </Field>
      </div>
      <Failure error={query.error} />
      {warnings.map((warning) => (
        <p key={warning}>
          <strong>{sentence(warning)}</strong>
        </p>
      ))}
      {found.length > 0 ? (
        <Table
          label="Events"
          rows={found}
          step={10}
          keyOf={keyOf}
          columns={{
            Committed: (event) => (
              <button className="link" onClick={() => onChoose(event)}>
                <Time at={event.time} />
              </button>
            ),
            Event: (event) => <span className="wide">{describeEvent(event)}</span>,
            Database: ({ database }) => database ?? '–',
            Transaction: ({ xid }) => xid ?? '–',
          }}
        />
      ) : (
        query.data && (
          <Empty>
            {items.length > 0
              ? 'No event matches.'
              : 'Nothing was dropped, truncated, rewritten, or changed in 1,000 rows or more.'}
          </Empty>
        )
      )}
      {older > 0 && <p className="quiet small">{plural(older, 'older event')} not shown.</p>}
    </Section>
  );
}

export function EventDialog({
  name,
  event,
  onClose,
}: {
  name: string;
  event: WalEvent;
  onClose: () => void;
}): ReactNode {
  const { time, database, table, xid, lsn } = event;
  const may = useMay('admin');
  const navigate = useNavigate();
  const [key] = useState(() => crypto.getRandomValues(new Uint32Array(4)).join('-'));
  const rescue = useMutation({
    mutationFn: (data: FormData) => {
      const into = textOf(data, 'into');
      return bodyOf(
        api.POST('/v1/clusters/{name}/rescues', {
          params: {
            path: { name },
            header: { 'Idempotency-Key': `${key} ${encodeURIComponent(into ?? '')}` },
          },
          body: { database: database!, tables: [table!], target: { before: String(xid) }, into },
        }),
      );
    },
    onSuccess: ({ id }) => navigate(`/workflows/${id}`),
  });
  const target = new URLSearchParams(xid === null ? { lsn } : { before: String(xid) });

  return (
    <Dialog title={describeEvent(event)} onClose={onClose}>
      <Facts
        of={{ Committed: <Time at={time} />, Database: database, Transaction: xid, LSN: lsn }}
      />
      {may && table !== null && (
        <Form mutation={rescue} submit="Rescue this table">
          <Field
            label="New schema"
            help="The table goes there as it was just before. Nothing that exists is changed."
          >
            <input name="into" required maxLength={63} defaultValue={`rescued_${xid}`} />
          </Field>
        </Form>
      )}
      {!may && <p className="quiet">A rescue or a restore needs an admin.</p>}
      <div className="actions">
        {may && (
          <Link className="button" to={`/clusters/${name}/restore?${target.toString()}`}>
            {xid === null ? 'Restore to this point…' : 'Restore to just before…'}
          </Link>
        )}
        <button onClick={onClose}>Close</button>
      </div>
    </Dialog>
  );
}
