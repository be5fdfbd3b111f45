import { useMutation } from '@tanstack/react-query';
import { useState, type ReactNode } from 'react';
import { Link, useNavigate } from 'react-router';

import { api, bodyOf, type Cluster, type Schemas } from '../../api/client';
import { formatSize, sentence } from '../../format';
import { useMay } from '../../shell/session';
import { Dialog, Form } from '../../ui/form';
import { Section } from '../../ui/states';
import { Table } from '../../ui/table';
import { Age, Status, Time } from '../../ui/values';
import { Words } from '../../ui/words';

type NamedCopy = Schemas['NamedCopyDto'];

export function NamedCopies({ cluster }: { cluster: Cluster }): ReactNode {
  const may = useMay('operator');
  const [chosen, choose] = useState<NamedCopy>();
  if (cluster.namedCopies.length === 0) return null;

  return (
    <Section title="Named copies">
      <Table<NamedCopy>
        label="Named copies"
        rows={cluster.namedCopies}
        keyOf={({ name, agent }) => `${name} ${agent}`}
        columns={{
          Name: ({ name }) => name,
          Server: ({ host, port }) => `${host}, port ${port}`,
          State: (copy) => <State of={copy} />,
          Refreshed: ({ current }) => <Age at={current?.refreshedAt} otherwise="never" />,
          'Last commit': ({ current }) =>
            current?.lastCommit ? <Time at={current.lastCommit} /> : '–',
          Script: ({ current }) => (!current ? '–' : current.ranScript ? 'ran' : 'none'),
          Size: ({ current }) => (current ? formatSize(current.bytes) : '–'),
          ...(may && {
            Action: (copy) => (
              <button aria-label={`Refresh the copy ${copy.name}…`} onClick={() => choose(copy)}>
                Refresh…
              </button>
            ),
          }),
        }}
      />
      {chosen && (
        <RefreshDialog cluster={cluster.name} copy={chosen} onClose={() => choose(undefined)} />
      )}
    </Section>
  );
}

function State({ of: { running, current, problem, failure } }: { of: NamedCopy }): ReactNode {
  return (
    <span className="wide">
      <Status of={running ? 'online' : current ? 'stopped' : 'not made yet'} />{' '}
      {problem && <Words of={`${sentence(problem)} `} />}
      {failure && <Link to={`/workflows/${failure.workflowId}`}>The last refresh failed</Link>}
    </span>
  );
}

interface RefreshDialogProps {
  readonly cluster: string;
  readonly copy: NamedCopy;
  readonly onClose: () => void;
}

function RefreshDialog({ cluster, copy, onClose }: RefreshDialogProps): ReactNode {
  const { name, agent, host, port, current } = copy;
  const navigate = useNavigate();
  const [key] = useState(() => crypto.getRandomValues(new Uint32Array(4)).join('-'));
  const refresh = useMutation({
    mutationFn: (_: FormData) =>
      bodyOf(
        api.POST('/v1/clusters/{name}/copy-refreshes', {
          params: { path: { name: cluster }, header: { 'Idempotency-Key': key } },
          body: { copy: name, agent },
        }),
      ),
    onSuccess: ({ id }) => navigate(`/workflows/${id}`),
  });

  return (
    <Dialog title={`Refresh the copy ${name}`} onClose={onClose}>
      <Form mutation={refresh} submit="Refresh the copy" onCancel={onClose}>
        <p>
          The copy on {host}, port {port}, gets the latest data in the backups of {cluster}. The
          cluster itself is not touched.
        </p>
        {current && (
          <p>
            The present copy serves until the new one is ready. Its clients are then disconnected,
            and what was written to it is lost.
          </p>
        )}
      </Form>
    </Dialog>
  );
}
