import { useMutation, useQuery } from '@tanstack/react-query';
import type { ReactNode } from 'react';
import { useNavigate } from 'react-router';

import { allPages, api, bodyOf, type Schemas } from '../../api/client';
import { formatSize } from '../../format';
import { useMay } from '../../shell/session';
import { Failure, Section } from '../../ui/states';
import { Table } from '../../ui/table';
import { Age } from '../../ui/values';

export function Copies({ name }: { name: string }): ReactNode {
  const may = useMay('admin');
  const navigate = useNavigate();
  const { data = [] } = useQuery({
    queryKey: ['copies'],
    queryFn: () =>
      allPages<Schemas['CopyDto']>((query) => api.GET('/v1/copies', { params: { query } })),
    refetchInterval: 15_000,
  });
  const remove = useMutation({
    mutationFn: (id: string) => bodyOf(api.DELETE('/v1/copies/{id}', { params: { path: { id } } })),
    onSuccess: ({ id }) => navigate(`/workflows/${id}`),
  });
  const copies = data.filter(({ cluster }) => cluster === name);
  if (copies.length === 0) return null;

  return (
    <Section title="Copies">
      <Table<Schemas['CopyDto']>
        label="Copies"
        rows={copies}
        keyOf={({ id }) => id}
        columns={{
          Made: ({ createdAt }) => <Age at={createdAt} />,
          Server: ({ host, port, running }) =>
            `${host}, port ${port}, ${running ? 'running' : 'stopped'}`,
          Directory: ({ pgdata }) => <span className="wide">{pgdata}</span>,
          Size: ({ bytes }) => formatSize(bytes),
          ...(may && {
            Action: ({ id, pgdata, host }) => (
              <button
                disabled={remove.isPending}
                onClick={() =>
                  confirm(`Stop the copy in ${pgdata} on ${host}, and delete its files?`) &&
                  remove.mutate(id)
                }
              >
                Remove…
              </button>
            ),
          }),
        }}
      />
      <Failure error={remove.error} />
    </Section>
  );
}
