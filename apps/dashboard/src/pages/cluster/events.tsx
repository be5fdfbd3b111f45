import type { UseQueryResult } from '@tanstack/react-query';
import { useState, type ReactNode } from 'react';
import { Link } from 'react-router';

import type { Schemas, WalEvent } from '../../api/client';
import { useEvents } from '../../api/queries';
import { plural, sentence } from '../../format';
import { useMay } from '../../shell/session';
import { EventTable } from '../../timeline/event-marks';
import { canRevert, describeEvent, tablesOfTransaction } from '../../timeline/events';
import { Dialog, Field } from '../../ui/form';
import { Empty, Failure, Section } from '../../ui/states';
import { useParameter } from '../../ui/use-parameter';
import { Facts, Time } from '../../ui/values';
import { Words } from '../../ui/words';
import { revertPage } from '../revert/address';
import { RescueByTime, RescueEvent } from './rescue';

const PERIODS = { '1d': 'the last day', '7d': 'the last week', '31d': 'the last month' };

/** The fewest rows that make a delete or an update an event. */
const THRESHOLDS = [1, 10, 100, 1000, 10_000, 100_000];
const DEFAULT_THRESHOLD = 1000;

interface EventSearch {
  readonly query: UseQueryResult<Schemas['EventListDto']>;
  readonly since: string;
  readonly setSince: (since: string) => void;
  readonly minRows: number;
  readonly setMinRows: (rows: string) => void;
}

/** A cluster's events, by the period and the threshold in the page's address. */
export function useEventSearch(name: string, enabled: boolean): EventSearch {
  const [period, setSince] = useParameter('since');
  const [rows, setMinRows] = useParameter('rows');
  const since = Object.hasOwn(PERIODS, period) ? period : '1d';
  const minRows = THRESHOLDS.includes(Number(rows)) ? Number(rows) : DEFAULT_THRESHOLD;
  return { query: useEvents(name, since, enabled, minRows), since, setSince, minRows, setMinRows };
}

interface EventsProps {
  readonly name: string;
  readonly search: EventSearch;
  readonly onChoose: (event: WalEvent) => void;
}

export function Events({ name, search, onChoose }: EventsProps): ReactNode {
  const { query, since, setSince, minRows, setMinRows } = search;
  const may = useMay('admin');
  const [isRescuing, setRescuing] = useState(false);
  const [typed, setTyped] = useState('');
  const { items = [], older = 0, warnings = [] } = query.data ?? {};
  const words = typed.toLowerCase().split(/\s+/);
  const found = items.filter((event) => {
    const text = `${event.kind} ${describeEvent(event)} ${event.database ?? ''} ${event.xid ?? ''}`;
    return words.every((word) => text.toLowerCase().includes(word));
  });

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
        <Field label="Deletes and updates of">
          <select value={minRows} onChange={({ target }) => setMinRows(target.value)}>
            {THRESHOLDS.map((rows) => (
              <option key={rows} value={rows}>
                {plural(rows, 'row')} or more
              </option>
            ))}
          </select>
        </Field>
      </div>
      <Failure error={query.error} />
      {warnings.map((warning) => (
        <p key={warning}>
          <strong>
            <Words of={sentence(warning)} />
          </strong>
        </p>
      ))}
      {found.length > 0 ? (
        <EventTable label="Events" events={found} onChoose={onChoose} />
      ) : (
        query.data && (
          <Empty>
            {items.length > 0
              ? 'No event matches.'
              : `Nothing was dropped, truncated, rewritten, or changed in ${plural(minRows, 'row')} or more.`}
          </Empty>
        )
      )}
      {older > 0 && <p className="quiet small">{plural(older, 'older event')} not shown.</p>}
    </Section>
  );
}

interface EventDialogProps {
  readonly name: string;
  readonly event: WalEvent;
  /** All that were found, among them the others of its transaction. */
  readonly all: readonly WalEvent[];
  readonly onClose: () => void;
}

export function EventDialog({ name, event, all, onClose }: EventDialogProps): ReactNode {
  const { time, database, table, xid, lsn } = event;
  const may = useMay('admin');
  const target = new URLSearchParams(xid === null ? { lsn } : { before: String(xid) });

  return (
    <Dialog title={describeEvent(event)} onClose={onClose}>
      <Facts
        of={{ Committed: <Time at={time} />, Database: database, Transaction: xid, LSN: lsn }}
      />
      {may && canRevert(event) && (
        <div className="actions">
          <Link
            className="button primary"
            to={revertPage(name, { database: database!, xids: [String(xid)] })}
          >
            Revert…
          </Link>
          <span className="quiet">Takes the whole transaction back, after a preview.</span>
        </div>
      )}
      {may && table !== null && (
        <RescueEvent cluster={name} event={event} tables={tablesOfTransaction(event, all)} />
      )}
      {!may && <p className="quiet">A revert, a rescue or a restore needs an admin.</p>}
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
