import { useQuery, type UseQueryResult } from '@tanstack/react-query';
import type { ReactNode } from 'react';

import { api, bodyOf, ofCluster, type Schemas, type Workflow } from '../../api/client';
import { outcomeOf } from '../../api/queries';
import { MODE_LABELS, plural, sentence } from '../../format';
import { useMay } from '../../shell/session';
import { Dialog } from '../../ui/form';
import { Loaded } from '../../ui/states';
import { Table } from '../../ui/table';
import { Time } from '../../ui/values';

type Decision = Schemas['DecisionDto'];

/** Only the agent's tracker decides. A viewer cannot ask it, and sees what it last answered. */
export function useRetention(name: string, staleTime: number): UseQueryResult<Workflow | null> {
  const mayAsk = useMay('operator');
  return useQuery({
    queryKey: ['retention', name, staleTime],
    queryFn: async () => {
      if (mayAsk) {
        return outcomeOf(
          bodyOf(
            api.POST('/v1/clusters/{name}/retentions', {
              ...ofCluster(name),
              body: { dryRun: true },
            }),
          ),
        );
      }
      const query = { cluster: name, kind: 'retention', state: 'succeeded', limit: 1 } as const;
      return (await bodyOf(api.GET('/v1/workflows', { params: { query } }))).items[0] ?? null;
    },
    staleTime,
    gcTime: staleTime,
    refetchInterval: false,
    refetchOnWindowFocus: false,
    refetchOnReconnect: false,
  });
}

export function RetentionPreview({
  name,
  onClose,
}: {
  name: string;
  onClose: () => void;
}): ReactNode {
  return (
    <Dialog title="What retention would do now" onClose={onClose}>
      <Loaded query={useRetention(name, 0)}>
        {(workflow) => {
          const { decisions = [], expiredWalFiles = 0 } = workflow?.result ?? {};
          return (
            <>
              <p>
                It would delete {plural(decisions.filter(({ keep }) => !keep).length, 'backup')} and{' '}
                {plural(expiredWalFiles, 'WAL file')}. Nothing has been changed.
              </p>
              <Decisions of={decisions} />
            </>
          );
        }}
      </Loaded>
      <div className="actions">
        <button onClick={onClose}>Close</button>
      </div>
    </Dialog>
  );
}

export function Decisions({ of }: { of: readonly Decision[] }): ReactNode {
  return (
    <Table
      label="Decisions"
      rows={of.toSorted((a, b) => Number(a.keep) - Number(b.keep))}
      step={20}
      keyOf={({ backup }) => backup.id}
      columns={{
        Backup: ({ backup }) => (
          <span className="unbroken">
            {MODE_LABELS[backup.mode]} <Time at={backup.startedAt} />
          </span>
        ),
        Fate: ({ keep }) => (keep ? 'keep' : <strong>delete</strong>),
        Why: ({ reason }) => sentence(reason),
      }}
    />
  );
}
