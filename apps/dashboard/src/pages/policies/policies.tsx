import { useQuery } from '@tanstack/react-query';
import { useState, type ReactNode } from 'react';
import { Link, useNavigate } from 'react-router';

import { allPages, api } from '../../api/client';
import { useMay } from '../../shell/session';
import { Empty, Heading, Loaded } from '../../ui/states';
import { Table } from '../../ui/table';
import { PolicyEditor } from './editor';
import { LimitsSection } from './limits';
import { describeLimits, describeSubject } from './terms';

export function PoliciesPage(): ReactNode {
  const mayEdit = useMay('fleet admin');
  const navigate = useNavigate();
  const [isAdding, setAdding] = useState(false);
  const policies = useQuery({
    queryKey: ['policies'],
    queryFn: () => allPages((query) => api.GET('/v1/policies', { params: { query } })),
  });

  return (
    <>
      <Heading title="Policies">
        {mayEdit && <button onClick={() => setAdding(true)}>Add a policy</button>}
      </Heading>
      {isAdding && (
        <PolicyEditor
          of={undefined}
          onSaved={(name) => void navigate(`/policies/${name}`)}
          onClose={() => setAdding(false)}
        />
      )}
      <Loaded query={policies}>
        {(all) =>
          all.length === 0 ? (
            <Empty>There is no policy yet, so nothing runs by itself.</Empty>
          ) : (
            <>
              <p className="quiet">
                One policy governs a cluster: the one that names it, or else the one that asks for
                most of its labels.
              </p>
              <Table
                label="Policies"
                rows={all}
                keyOf={({ name }) => name}
                columns={{
                  Policy: ({ name }) => (
                    <Link to={`/policies/${name}`} className="name">
                      {name}
                    </Link>
                  ),
                  For: describeSubject,
                  Schedules: ({ schedules = {} }) => Object.keys(schedules).join(', ') || '–',
                  Keeps: ({ retention }) => describeLimits(retention) || '–',
                  RPO: ({ rpo }) => rpo ?? '–',
                }}
              />
            </>
          )
        }
      </Loaded>
      <LimitsSection />
    </>
  );
}
