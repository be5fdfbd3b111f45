import { useState, type ReactNode } from 'react';
import { Link, useParams } from 'react-router';

import type { Cluster, Schemas } from '../../api/client';
import { useCluster } from '../../api/queries';
import { useMay } from '../../shell/session';
import { Form } from '../../ui/form';
import { Empty, Heading, Loaded, Section } from '../../ui/states';
import { useParameter } from '../../ui/use-parameter';
import { AgentChoice, WHOLE, hostsOf, runsPatroni } from './agent-choice';
import { ConfirmName, Members, UndoPlan } from './plan';
import { ShowPlan, takeFocus, useRestoreRequest } from './request';

export function UndoPage(): ReactNode {
  const name = useParams()['name']!;
  const cluster = useCluster(name);
  const may = useMay('admin');
  return (
    <>
      <Heading title={`Undo the restore of ${name}`}>
        <Link to={`/clusters/${name}`}>Back to the cluster</Link>
      </Heading>
      {may ? (
        <Loaded query={cluster}>{(data) => <Choices cluster={data} />}</Loaded>
      ) : (
        <Empty>An undo needs an admin. Send this page's link to one.</Empty>
      )}
    </>
  );
}

function Choices({ cluster }: { cluster: Cluster }): ReactNode {
  const [pgdata] = useParameter('directory');
  const [ofRestore] = useParameter('restore');
  const hosts = pgdata ? cluster.agents : hostsOf(cluster);
  const [linked, setAgent] = useParameter('agent');
  const agent = linked || (runsPatroni(cluster) ? WHOLE : hosts.length === 1 ? hosts[0]!.name : '');
  const [start, setStart] = useState(true);

  return (
    <>
      <Section title="1. Where">
        <AgentChoice
          cluster={cluster}
          among={hosts}
          value={agent}
          onChange={setAgent}
          help="The cluster that a restore replaced there is put back as it was."
        />
        <label>
          <input
            type="checkbox"
            checked={start || agent === WHOLE}
            disabled={agent === WHOLE}
            onChange={({ target }) => setStart(target.checked)}
          />{' '}
          Start the old server
        </label>
      </Section>
      <Section title="2. The plan">
        {agent === '' ? (
          <p className="quiet">Choose the agent first.</p>
        ) : (
          <Confirmation
            key={`${agent} ${start}`}
            name={cluster.name}
            request={{
              ...(agent === WHOLE ? { start: true } : { agent, start }),
              stop: true,
              undo: true,
              pgdata: pgdata || undefined,
              ofRestore: ofRestore || undefined,
            }}
          />
        )}
      </Section>
    </>
  );
}

function Confirmation({
  name,
  request,
}: {
  name: string;
  request: Schemas['RestoreRequestDto'];
}): ReactNode {
  const { dryRun, confirm, typed, setTyped } = useRestoreRequest(name, request);
  const undo = dryRun.data?.result.undo;
  if (!undo) return <ShowPlan dryRun={dryRun} />;

  return (
    <Form mutation={confirm} submit="Put the old cluster back" dangerous disabled={typed !== name}>
      <div role="status" ref={takeFocus} tabIndex={-1}>
        <UndoPlan of={undo} />
        <Members of={dryRun.data?.result.patroni} />
      </div>
      <ConfirmName name={name} typed={typed} onChange={setTyped} />
    </Form>
  );
}
