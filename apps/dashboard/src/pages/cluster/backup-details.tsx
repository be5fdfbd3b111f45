import { useMutation } from '@tanstack/react-query';
import { useEffect, useRef, type ReactNode } from 'react';
import { useNavigate } from 'react-router';

import { api, bodyOf, ofCluster, type Backup, type Cluster } from '../../api/client';
import { MODE_LABELS, formatSize, plural, sentence } from '../../format';
import { useMay } from '../../shell/session';
import { relativesOf } from '../../timeline/model';
import { Failure } from '../../ui/states';
import { Facts, Status, Time } from '../../ui/values';
import { Words } from '../../ui/words';
import { DeleteButton } from './delete-backup';
import { PinButton } from './pin';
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
  const tables = [
    ...new Set(
      damage?.pages.flatMap(({ database, table }) =>
        table ? `${table}${database ? ` of ${database}` : ''}` : [],
      ),
    ),
  ];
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
            <>
              <WorkButtons name={cluster.name} backup={backup} />
              <PinButton name={cluster.name} backup={backup} />
            </>
          )}
          {status !== 'RUNNING' && (
            <DeleteButton
              name={cluster.name}
              backup={backup}
              onDeleted={() => onChoose(undefined)}
            />
          )}
          <button onClick={() => onChoose(undefined)}>Close</button>
        </div>
      </div>
      <Facts
        of={{
          Problem: problem && <Words of={sentence(problem)} />,
          Damage:
            damage &&
            `${plural(damage.count, 'page')} with a bad checksum, first block ${damage.pages[0]?.block} of ${damage.pages[0]?.file}${tables.length > 0 ? `; in ${tables.join(', ')}` : ''}`,
          Needs: named(needs, mode === 'full' ? 'only its own WAL' : 'a backup that is gone'),
          'Needed by': named(neededBy, 'no other backup'),
          Retention: <RetentionReason name={cluster.name} id={id} backups={backups} />,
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

function RetentionReason({
  name,
  id,
  backups,
}: {
  name: string;
  id: string;
  backups: readonly Backup[];
}): ReactNode {
  const { data, error } = useRetention(name, backups);
  if (error) return `Not known: ${error.message}.`;
  if (!data) return <span className="quiet">Asking the agent…</span>;

  const decision = data.decisions.find(({ backup }) => backup.id === id);
  if (!decision) return 'It has been deleted.';
  const fate = decision.keep ? 'Kept' : 'To be deleted by the next retention';
  return <Words of={`${fate}, because ${decision.reason}.`} />;
}

/** Validates this backup alone, or makes a FULL of the chain that ends in it. */
function WorkButtons({ name, backup }: { name: string; backup: Backup }): ReactNode {
  const navigate = useNavigate();
  const request = { ...ofCluster(name), body: { backupId: backup.id } };
  const start = useMutation({
    mutationFn: (what: 'validate' | 'combine') =>
      bodyOf(
        what === 'validate'
          ? api.POST('/v1/clusters/{name}/validations', request)
          : api.POST('/v1/clusters/{name}/combines', request),
      ),
    onSuccess: ({ id }) => void navigate(`/workflows/${id}`),
  });
  if (!useMay('operator')) return null;

  const isBusy = start.isPending || start.isSuccess;
  return (
    <>
      <button disabled={isBusy} onClick={() => start.mutate('validate')}>
        Validate it
      </button>
      {backup.mode === 'incremental' && backup.status !== 'CORRUPT' && (
        <button disabled={isBusy} onClick={() => start.mutate('combine')}>
          Make a FULL of it
        </button>
      )}
      <Failure error={start.error} />
    </>
  );
}
