import type { ReactNode } from 'react';
import { Link } from 'react-router';

import type { Workflow } from '../../api/client';
import { plural, sentence } from '../../format';
import { useMay } from '../../shell/session';
import { Section } from '../../ui/states';
import { revertPage, type RevertRequest } from '../revert/address';
import { Counts, nameTransactions, total, type Summary } from '../revert/counts';

/** What a revert's request asks for, in words. */
export function wishOfRevert({ request }: Workflow): string {
  const { database, xids, since, until, kind, tables, exceptTables, onConflict } =
    request as RevertRequest;
  const which = kind
    ? `each transaction with ${kind}s on ${tables?.join(', ')}, since ${since}${until ? ` and until ${until}` : ''}`
    : `transaction ${xids?.join(', ')}${tables?.length ? `, only in ${tables.join(', ')}` : ''}`;
  return [
    `${which}, in the database ${database}`,
    exceptTables?.length && `without ${exceptTables.join(', ')}`,
    onConflict === 'skip' && 'skipping rows in conflict',
    onConflict === 'overwrite' && 'overwriting rows in conflict',
  ]
    .filter(Boolean)
    .join('; ');
}

/** A retry of such a revert would meet the same conflicts. */
export function metConflicts({ kind, error }: Workflow): boolean {
  return kind === 'revert' && error?.code === 'REVERT_CONFLICT';
}

/** What a revert that has ended did or did not do, and the ways on from there. */
export function Reverted({ workflow }: { workflow: Workflow }): ReactNode {
  const { id, cluster, agent, state, result, error } = workflow;
  const request = workflow.request as RevertRequest;
  const summary = result.revert;
  const may = useMay('admin');
  const link = (label: string, to: RevertRequest, preview?: string): ReactNode =>
    may && (
      <Link className="button" to={revertPage(cluster!, to, preview)}>
        {label}
      </Link>
    );

  if (summary?.outcome === 'reverted') {
    const { database, xid } = summary;
    return (
      <Section title={`Reverted in ${database}`}>
        <p>{describeSuccess(summary)}</p>
        <Counts of={summary} agent={agent} />
        {summary.objects.length === 0 && (
          <div className="actions">
            {link('Revert this revert…', { database, xids: [String(xid)] })}
          </div>
        )}
      </Section>
    );
  }
  if (summary && state === 'succeeded') {
    const isPreview = summary.outcome === 'preview';
    return (
      <Section title={isPreview ? 'Preview' : 'Nothing to write'}>
        <p>Nothing was written.</p>
        <Counts of={summary} agent={agent} />
        {isPreview && <div className="actions">{link('Go on to the revert…', request, id)}</div>}
      </Section>
    );
  }

  const isRefused = request.dryRun || metConflicts(workflow) || error?.code === 'REVERT_REFUSED';
  return (
    <Section title="What next">
      <p>
        {isRefused
          ? 'Nothing was written.'
          : 'A revert is one transaction, so it has written all or nothing. A new preview tells which, and a second revert changes nothing.'}{' '}
        {metConflicts(workflow)
          ? 'These are the rows that it would have written. You can skip the rows in conflict, overwrite them, or leave their table out.'
          : 'If the cause is one table, you can leave it out, and rescue its old rows beside it.'}
      </p>
      {summary && <Counts of={summary} agent={agent} />}
      <div className="actions">
        {link('Choose again…', request, state === 'failed' ? id : undefined)}
        <Link className="button" to={`/clusters/${cluster}`}>
          Go to the events
        </Link>
      </div>
    </Section>
  );
}

function describeSuccess(summary: Summary): string {
  const overwritten = total(summary, 'overwritten');
  const skipped = total(summary, 'conflicts') - overwritten;
  return [
    `${nameTransactions(summary)} ${summary.transactions === 1 ? 'is' : 'are'} taken back${skipped > 0 ? `, but for ${plural(skipped, 'row')} in conflict` : ''}`,
    overwritten > 0 && `later changes to ${plural(overwritten, 'row')} are overwritten`,
    `the revert itself is transaction ${summary.xid}`,
  ]
    .flatMap((text) => (text ? sentence(text) : []))
    .join(' ');
}
