import { useState, type ReactNode } from 'react';
import { Link } from 'react-router';

import type { Cluster } from '../../api/client';
import { usePolicy } from '../../api/policies';
import { useMay } from '../../shell/session';
import { Section } from '../../ui/states';
import { PolicyEditor } from '../policies/editor';
import { PolicyFacts } from '../policies/facts';
import { PolicyRemoval } from '../policies/removal';

export function PolicySection({ cluster }: { cluster: Cluster }): ReactNode {
  const [dialog, setDialog] = useState<'edit' | 'remove'>();
  const close = (): void => setDialog(undefined);
  const mayEdit = useMay('fleet admin');
  const name = cluster.policy;
  const { data: preview } = usePolicy(name);
  const isOwn = preview?.policy.cluster !== undefined;

  const buttons = mayEdit && (name === null || preview) && (
    <div className="actions">
      <button onClick={() => setDialog('edit')}>
        {preview ? 'Edit the policy' : 'Add a policy'}
      </button>
      {isOwn && <button onClick={() => setDialog('remove')}>Remove the policy</button>}
    </div>
  );
  return (
    <Section title="Policy" actions={buttons}>
      {dialog === 'edit' && <PolicyEditor of={preview} cluster={cluster.name} onClose={close} />}
      {dialog === 'remove' && isOwn && <PolicyRemoval of={preview} onClose={close} />}
      {name === null ? (
        <p className="quiet">It has none, so nothing runs by itself.</p>
      ) : (
        <Link to={`/policies/${name}`} className="name" aria-label={`The policy ${name}`}>
          {name}
        </Link>
      )}
      {cluster.retirement && preview && (
        <p className="quiet">While it is retired, only the retention and mirror schedules run.</p>
      )}
      {preview && <PolicyFacts of={preview} runs={1} />}
    </Section>
  );
}
