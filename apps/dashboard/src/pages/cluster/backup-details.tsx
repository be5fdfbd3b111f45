import { useMutation } from '@tanstack/react-query';
import { useEffect, useRef, useState, type ReactNode } from 'react';

import { api, bodyOf, type Backup, type Cluster } from '../../api/client';
import { outcomeOf, queryClient } from '../../api/queries';
import { MODE_LABELS, formatSize, plural, sentence } from '../../format';
import { useMay } from '../../shell/session';
import { relativesOf } from '../../timeline/model';
import { Dialog, Field, Form, textOf } from '../../ui/form';
import { Failure } from '../../ui/states';
import { Age, Facts, Status, Time } from '../../ui/values';
import { useRetention } from './retention';

const MAX_NAMED = 6;

interface DetailsProps {
  readonly cluster: Cluster;
  readonly backup: Backup;
  readonly backups: readonly Backup[];
  readonly onChoose: (backup: Backup | undefined) => void;
}

export function BackupDetails({ cluster, backup, backups, onChoose }: DetailsProps): ReactNode {
  const { id, mode, status, pin, damage, problem, combinedFrom } = backup;
  const { needs, neededBy } = relativesOf(backup, backups);
  const panel = useRef<HTMLElement>(null);
  useEffect(() => {
    panel.current?.scrollIntoView({ block: 'nearest' });
  }, []);

  const named = (others: Backup[], none: string): ReactNode => (
    <span className="links">
      {others.slice(0, MAX_NAMED).map((other) => (
        <button key={other.id} className="link" onClick={() => onChoose(other)}>
          {MODE_LABELS[other.mode]} <Time at={other.startedAt} />
        </button>
      ))}
      {others.length > MAX_NAMED && <span>and {others.length - MAX_NAMED} more</span>}
      {others.length === 0 && none}
    </span>
  );

  return (
    <section ref={panel} className="note" aria-label="The chosen backup">
      <div className="heading">
        <h3>
          {MODE_LABELS[mode]} of <Time at={backup.startedAt} />
        </h3>
        <Status of={status} />
        <div className="actions">
          {['OK', 'DONE', 'CORRUPT'].includes(status) && (
            <PinButton name={cluster.name} backup={backup} />
          )}
          <button onClick={() => onChoose(undefined)}>Close</button>
        </div>
      </div>
      <Facts
        of={{
          Problem: problem && sentence(problem),
          Damage:
            damage &&
            `${plural(damage.count, 'page')} with a bad checksum, first block ${damage.pages[0]?.block} of ${damage.pages[0]?.file}`,
          Needs: named(needs, mode === 'full' ? 'only its own WAL' : 'a backup that is gone'),
          'Needed by': named(neededBy, 'no other backup'),
          Retention: <RetentionReason name={cluster.name} id={id} />,
          Pin: pin && (
            <>
              {pin.note || 'without a note'}
              {pin.until && (
                <>
                  , until <Time at={pin.until} />
                </>
              )}
            </>
          ),
          'Holds the state of': combinedFrom && <Time at={combinedFrom.startedAt} />,
          Size: `${formatSize(backup.storedBytes)} stored${mode === 'archive' ? '' : `, ${formatSize(backup.clusterBytes)} restored`}`,
          Id: <code>{id}</code>,
        }}
      />
    </section>
  );
}

function RetentionReason({ name, id }: { name: string; id: string }): ReactNode {
  const { data, error, isPending } = useRetention(name, 60_000);
  const decision = data?.result.decisions?.find(({ backup }) => backup.id === id);
  if (error) return `Not known: ${error.message}.`;
  if (!decision) {
    return (
      <span className="quiet">
        {isPending ? 'Asking the agent…' : 'Not known until an operator previews retention.'}
      </span>
    );
  }
  return (
    <>
      {decision.keep ? 'Kept' : 'To be deleted'}, because {decision.reason}.{' '}
      <span className="quiet">
        Decided <Age at={data!.finishedAt} />.
      </span>
    </>
  );
}

function PinButton({ name, backup: { id, pin } }: { name: string; backup: Backup }): ReactNode {
  const [isAsking, setAsking] = useState(false);
  const may = useMay(pin ? 'admin' : 'operator');
  const params = { path: { name, id } };
  const change = useMutation({
    mutationFn: (data: FormData) =>
      outcomeOf(
        pin
          ? bodyOf(api.DELETE('/v1/clusters/{name}/backups/{id}/pin', { params }))
          : bodyOf(
              api.PUT('/v1/clusters/{name}/backups/{id}/pin', {
                params,
                body: { note: textOf(data, 'note') },
              }),
            ),
      ),
    onSuccess: () => queryClient.invalidateQueries().then(() => setAsking(false)),
  });
  if (!may) return null;

  return (
    <>
      <button
        disabled={change.isPending}
        onClick={() => (pin ? change.mutate(new FormData()) : setAsking(true))}
      >
        {pin ? 'Unpin' : 'Pin'}
      </button>
      {!isAsking && <Failure error={change.error} />}
      {isAsking && (
        <Dialog title="Pin this backup" onClose={() => setAsking(false)}>
          <Form mutation={change} submit="Pin it" onCancel={() => setAsking(false)}>
            <Field label="Note" help="It stays, with all that it needs, until an admin unpins it.">
              <input name="note" maxLength={200} />
            </Field>
          </Form>
        </Dialog>
      )}
    </>
  );
}
