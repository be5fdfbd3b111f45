import { useState, type ReactNode } from 'react';
import { Link, useNavigate, useParams } from 'react-router';

import { usePolicy } from '../../api/policies';
import { useMay } from '../../shell/session';
import { Heading, Loaded, Section } from '../../ui/states';
import { PolicyEditor } from './editor';
import { PolicyFacts } from './facts';
import { PolicyRemoval } from './removal';

export function PolicyPage(): ReactNode {
  const name = useParams()['name']!;
  const query = usePolicy(name);
  const mayEdit = useMay('fleet admin');
  const navigate = useNavigate();
  const [dialog, setDialog] = useState<'edit' | 'remove'>();
  const close = (): void => setDialog(undefined);

  return (
    <>
      <Heading title={`The policy ${name}`}>
        {mayEdit && query.isSuccess && (
          <div className="actions">
            <button onClick={() => setDialog('edit')}>Edit the policy</button>
            <button onClick={() => setDialog('remove')}>Remove the policy</button>
          </div>
        )}
      </Heading>
      {dialog === 'edit' && <PolicyEditor of={query.data} onClose={close} />}
      {dialog === 'remove' && (
        <PolicyRemoval
          of={query.data!}
          onRemoved={() => void navigate('/policies')}
          onClose={close}
        />
      )}
      <Loaded query={query}>
        {(preview) => (
          <>
            <PolicyFacts of={preview} runs={5} />
            {preview.schedules.length > 0 && (
              <p className="quiet">
                Each cluster starts at its own offset within {preview.policy.spread ?? '5m'} after
                these times.
              </p>
            )}
            <Section title="Its clusters">
              <p className="links">
                {preview.clusters.map((cluster) => (
                  <Link key={cluster.name} to={`/clusters/${cluster.name}`}>
                    {cluster.name}
                  </Link>
                ))}
                {preview.clusters.length === 0 && <span className="quiet">None.</span>}
              </p>
            </Section>
          </>
        )}
      </Loaded>
    </>
  );
}
