import type { ReactNode } from 'react';
import { Link } from 'react-router';

import type { WalEvent } from '../../api/client';
import { useEvents } from '../../api/events';
import { useMay } from '../../shell/session';
import { canRevert, describeEvent, tablesOfTransaction } from '../../timeline/events';
import { Dialog } from '../../ui/form';
import { Facts, Time, linesOf } from '../../ui/values';
import { revertPage } from '../revert/address';
import { RescueEvent, RescueSchema } from './rescue';

const MAX_LINES = 12;

interface EventDialogProps {
  readonly name: string;
  readonly event: WalEvent;
  /** It is of the generation that runs, and only there can a transaction be reverted. */
  readonly isCurrent: boolean;
  /** All that were found, among them the others of its transaction. */
  readonly all: readonly WalEvent[];
  readonly onClose: () => void;
}

export function EventDialog({ name, event, isCurrent, all, onClose }: EventDialogProps): ReactNode {
  const { kind, time, database, table, xid, lsn, generation } = event;
  const may = useMay('admin');
  const target = new URLSearchParams(xid === null ? { lsn } : { before: String(xid) });
  if (generation !== undefined) target.set('generation', String(generation));
  const mayRevert = may && isCurrent && canRevert(event);

  // The list may lack a part of the transaction. An agent up to 0.2.0 cannot be asked for the rest.
  const whole = useEvents(name, { xid: [String(xid)], generation }, xid !== null);
  const known = whole.data?.items.length ? whole.data.items : all;
  const together = known.filter((one) => one.lsn === lsn);
  const lines = together.slice(0, MAX_LINES).map(describeEvent);
  const more = together.length - lines.length + (whole.data?.older ?? 0);
  if (more > 0) lines.push(`and ${more.toLocaleString('en')} more`);
  if (whole.isError) lines.push('and perhaps more, which the agent could not say');

  return (
    <Dialog title={describeEvent(event)} onClose={onClose}>
      <Facts
        of={{
          Committed: <Time at={time} />,
          Database: database,
          Transaction: xid,
          LSN: lsn,
          'All that it did': lines.length > 1 && linesOf(lines),
        }}
      />
      {mayRevert && (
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
      {mayRevert && <h3>Or rescue, beside what is there now</h3>}
      {may && table !== null && (
        <RescueEvent cluster={name} event={event} tables={tablesOfTransaction(event, together)} />
      )}
      {may && kind === 'drop-schema' && <RescueSchema cluster={name} event={event} />}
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
