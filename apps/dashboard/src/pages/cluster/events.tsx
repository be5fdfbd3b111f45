import { useState, type ReactNode } from 'react';
import { Link } from 'react-router';

import type { Cluster, WalEvent } from '../../api/client';
import { useEvents, type EventsQuery } from '../../api/events';
import { plural, sentence } from '../../format';
import { useMay } from '../../shell/session';
import { EventTable } from '../../timeline/event-marks';
import { describeEvent } from '../../timeline/events';
import { nameGeneration } from '../../timeline/generations';
import { Field } from '../../ui/form';
import { Empty, Failure, Section } from '../../ui/states';
import { useParameter } from '../../ui/use-parameter';
import { Words } from '../../ui/words';
import { RescueByTime } from './rescue';
import { TableTotals } from './table-totals';

const PERIODS = {
  '1h': 'the last hour',
  '1d': 'the last day',
  '7d': 'the last week',
  '31d': 'the last month',
};

/** The fewest rows that make a delete or an update an event. */
const THRESHOLDS = [1, 10, 100, 1000, 10_000, 100_000];
const DEFAULT_THRESHOLD = 1000;

interface EventSearch {
  readonly query: EventsQuery;
  readonly since: string;
  readonly setSince: (since: string) => void;
  readonly minRows: number;
  readonly setMinRows: (rows: string) => void;
  readonly generation: number | undefined;
  readonly setGeneration: (generation: string) => void;
}

/** A cluster's events, by the period and the threshold in the page's address. */
export function useEventSearch(name: string, enabled: boolean): EventSearch {
  const [period, setSince] = useParameter('since');
  const [rows, setMinRows] = useParameter('rows');
  const since = Object.hasOwn(PERIODS, period) ? period : '1d';
  const minRows = THRESHOLDS.includes(Number(rows)) ? Number(rows) : DEFAULT_THRESHOLD;
  const [chosen, setGeneration] = useParameter('generation');
  const generation = Number(chosen) || undefined;
  const query = useEvents(
    name,
    { since, minRows, generation },
    enabled || generation !== undefined,
  );
  return { query, since, setSince, minRows, setMinRows, generation, setGeneration };
}

interface EventsProps {
  readonly cluster: Cluster;
  readonly search: EventSearch;
  readonly onChoose: (event: WalEvent) => void;
}

export function Events({ cluster, search, onChoose }: EventsProps): ReactNode {
  const { name, generations } = cluster;
  const { since, setSince, minRows, setMinRows, generation, setGeneration } = search;
  const may = useMay('admin');
  const [isRescuing, setRescuing] = useState(false);
  const [typed, setTyped] = useState('');
  const [by, setBy] = useParameter('by');
  const isByTable = by === 'table';
  const totalsQuery = useEvents(name, { since, generation, by: 'table' }, isByTable);
  const query = isByTable ? totalsQuery : search.query;

  const { items = [], tables = [], older = 0, warnings = [] } = query.data ?? {};
  const words = typed.toLowerCase().split(/\s+/);
  const matches = (...texts: ReadonlyArray<string | number | null>): boolean =>
    words.every((word) => texts.join(' ').toLowerCase().includes(word));
  const events = items.filter((one) =>
    matches(one.kind, describeEvent(one), one.database, one.xid),
  );
  const totals = tables.filter(({ kind, table, database }) => matches(kind, table, database));
  const nothing = isByTable
    ? 'No row was inserted, updated or deleted.'
    : `Nothing was dropped, truncated, rewritten, or changed in ${plural(minRows, 'row')} or more.`;

  return (
    <Section
      title="Events"
      actions={
        <div className="actions">
          {may && (
            <Link className="button" to={`/clusters/${name}/revert`}>
              Revert changes…
            </Link>
          )}
          {may && <button onClick={() => setRescuing(true)}>Rescue tables…</button>}
          <button disabled={query.isFetching} onClick={() => void query.refetch()}>
            {query.isFetching ? 'Reading the WAL…' : 'Look again'}
          </button>
        </div>
      }
    >
      {isRescuing && <RescueByTime cluster={name} onClose={() => setRescuing(false)} />}
      <div className="filters">
        <Field label="Search the events">
          <input type="search" value={typed} onChange={({ target }) => setTyped(target.value)} />
        </Field>
        <Field label="Period">
          <select value={since} onChange={({ target }) => setSince(target.value)}>
            {Object.entries(PERIODS).map(([value, label]) => (
              <option key={value} value={value}>
                {label}
              </option>
            ))}
          </select>
        </Field>
        {generations.length > 0 && (
          <Field label="Generation">
            <select value={generation ?? ''} onChange={({ target }) => setGeneration(target.value)}>
              <option value="">the current one</option>
              {generations.map((one) => (
                <option key={one.generation} value={one.generation}>
                  {nameGeneration(one)}
                </option>
              ))}
            </select>
          </Field>
        )}
        <Field label="List">
          <select value={isByTable ? by : ''} onChange={({ target }) => setBy(target.value)}>
            <option value="">each event</option>
            <option value="table">totals by table</option>
          </select>
        </Field>
        {!isByTable && (
          <Field label="Deletes and updates of">
            <select value={minRows} onChange={({ target }) => setMinRows(target.value)}>
              {THRESHOLDS.map((rows) => (
                <option key={rows} value={rows}>
                  {plural(rows, 'row')} or more
                </option>
              ))}
            </select>
          </Field>
        )}
      </div>
      <Failure error={query.error} />
      {warnings.map((warning) => (
        <p key={warning}>
          <strong>
            <Words of={sentence(warning)} />
          </strong>
        </p>
      ))}
      {events.length > 0 && <EventTable label="Events" events={events} onChoose={onChoose} />}
      {totals.length > 0 && <TableTotals name={name} totals={totals} />}
      {query.data && events.length + totals.length === 0 && (
        <Empty>{items.length + tables.length > 0 ? 'No event matches.' : nothing}</Empty>
      )}
      {older > 0 && (
        <p className="quiet small">
          {plural(older, isByTable ? 'further total' : 'older event')} not shown.{' '}
          {query.hasNextPage && (
            <button disabled={query.isFetching} onClick={() => void query.fetchNextPage()}>
              Fetch more
            </button>
          )}
        </p>
      )}
    </Section>
  );
}
