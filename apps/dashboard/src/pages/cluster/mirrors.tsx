import type { ReactNode } from 'react';

import type { Cluster } from '../../api/client';
import { formatSpan, sentence } from '../../format';
import { Section } from '../../ui/states';
import { Table } from '../../ui/table';
import { Age, Status } from '../../ui/values';
import { Words } from '../../ui/words';

export function Mirrors({ of: { mirrors } }: { of: Cluster }): ReactNode {
  if (mirrors.length === 0) return null;
  return (
    <Section title="Mirrors">
      <Table
        label="Mirrors"
        rows={mirrors}
        keyOf={({ name }) => name}
        columns={{
          Name: ({ name }) => name,
          Agent: ({ agent }) => agent,
          'Had all WAL': ({ caughtUpAt }) => <Age at={caughtUpAt} otherwise="not yet" />,
          Backups: ({ backupLagSeconds, lastBackupId }) =>
            backupLagSeconds > 0
              ? `${formatSpan(backupLagSeconds)} behind`
              : lastBackupId
                ? 'all'
                : 'none yet',
          State: ({ problem }) => (
            <span className="wide">
              <Status of={problem ? 'failed' : 'ok'} />{' '}
              {problem && <Words of={sentence(problem)} />}
            </span>
          ),
        }}
      />
    </Section>
  );
}
