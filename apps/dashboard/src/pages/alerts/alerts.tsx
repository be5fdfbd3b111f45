import { useMutation, useQuery } from '@tanstack/react-query';
import { useState, type ReactNode } from 'react';

import { allPages, api, bodyOf, type Schemas } from '../../api/client';
import { queryClient } from '../../api/queries';
import { plural } from '../../format';
import { useMay } from '../../shell/session';
import { Dialog, Form } from '../../ui/form';
import { Empty, Failure, Heading, Loaded } from '../../ui/states';
import { Table } from '../../ui/table';
import { useParameter } from '../../ui/use-parameter';
import { Age, Labels, Status } from '../../ui/values';
import { Deliveries } from './deliveries';
import { KINDS, NewAlert } from './new-alert';

type Alert = Schemas['WebhookDto'];

const MAX_NAMED = 10;

export function AlertsPage(): ReactNode {
  if (useMay('fleet admin')) return <Alerts />;
  return (
    <>
      <Heading title="Alerts" />
      <Empty>Alerts are for admins of the whole fleet. Ask one to add yours.</Empty>
    </>
  );
}

function Alerts(): ReactNode {
  const [isAdding, setAdding] = useState(false);
  const [removing, setRemoving] = useState<Alert>();
  const [chosen, choose] = useParameter('alert');
  const alerts = useQuery({
    queryKey: ['alerts'],
    queryFn: async () => {
      const [items, { unheard, canMail }] = await Promise.all([
        allPages((query) => api.GET('/v1/webhooks', { params: { query } })),
        bodyOf(api.GET('/v1/webhooks', { params: { query: { limit: 1 } } })),
      ]);
      return { items, unheard, canMail };
    },
  });
  const test = useMutation({
    mutationFn: (name: string) =>
      bodyOf(api.POST('/v1/webhooks/{name}/test', { params: { path: { name } } })),
    onSettled: () => queryClient.invalidateQueries({ queryKey: ['alerts'] }),
  });

  const columns = {
    Name: ({ name }: Alert) => <strong>{name}</strong>,
    To: ({ format, origin }: Alert) => (
      <span className="wide">
        {KINDS[format]} <span className="quiet">{origin.replace(/^mailto:/, '')}</span>
      </span>
    ),
    Clusters: (alert: Alert) => <Reach alert={alert} />,
    State: (alert: Alert) => <State alert={alert} />,
    Actions: (alert: Alert) => (
      <span className="actions">
        <button
          aria-label={`Test ${alert.name}`}
          onClick={() => test.isPending || test.mutate(alert.name)}
        >
          Test
        </button>
        <button aria-label={`Deliveries to ${alert.name}`} onClick={() => choose(alert.name)}>
          Deliveries
        </button>
        <button aria-label={`Remove ${alert.name}`} onClick={() => setRemoving(alert)}>
          Remove
        </button>
      </span>
    ),
  };

  return (
    <>
      <Heading title="Alerts">
        <button onClick={() => setAdding(true)}>New alert</button>
      </Heading>
      {isAdding && (
        <NewAlert canMail={alerts.data?.canMail ?? true} onClose={() => setAdding(false)} />
      )}
      {removing && <RemoveAlert alert={removing} onClose={() => setRemoving(undefined)} />}
      <div role="status">
        {test.isPending && <p className="note">Sending a test to {test.variables}…</p>}
        {test.isSuccess && (
          <p className="note">The test was sent to {test.variables}. See that it has arrived.</p>
        )}
      </div>
      <Failure error={test.error} />
      <Loaded query={alerts}>
        {({ items, unheard }) =>
          items.length === 0 ? (
            <Empty>
              Nobody is told when a cluster is at risk. Add an alert by mail, Slack, PagerDuty or
              JSON.
            </Empty>
          ) : (
            <>
              {unheard.length > 0 && (
                <p className="note warning">
                  <strong>No alert tells of {listOf(unheard)}.</strong> One without labels tells of
                  everything.
                </p>
              )}
              <Table label="Alerts" rows={items} keyOf={({ name }) => name} columns={columns} />
              {chosen && items.some(({ name }) => name === chosen) && (
                <Deliveries key={chosen} name={chosen} />
              )}
            </>
          )
        }
      </Loaded>
    </>
  );
}

function Reach({ alert: { selector, clusters } }: { alert: Alert }): ReactNode {
  if (Object.keys(selector).length === 0) return 'all, and the server';
  return (
    <span>
      <Labels of={selector} />{' '}
      {clusters === 0 ? (
        <strong>matches no cluster</strong>
      ) : (
        <span className="quiet">{plural(clusters, 'cluster')}</span>
      )}
    </span>
  );
}

function State({ alert: { lastError, lastSentAt, waiting } }: { alert: Alert }): ReactNode {
  if (lastError !== null) {
    return (
      <span className="wide">
        <Status of="failing" /> {lastError}
        {waiting > 0 && `; ${plural(waiting, 'event')} waiting`}
      </span>
    );
  }
  if (lastSentAt === null) return <span className="quiet">nothing sent yet</span>;
  return (
    <span>
      <Status of="sent" /> <Age at={lastSentAt} />
    </span>
  );
}

function RemoveAlert({ alert, onClose }: { alert: Alert; onClose: () => void }): ReactNode {
  const { name, openAlerts, waiting } = alert;
  const remove = useMutation({
    mutationFn: (_: FormData) =>
      bodyOf(api.DELETE('/v1/webhooks/{name}', { params: { path: { name } } })),
    onSuccess: () => {
      onClose();
      return queryClient.invalidateQueries({ queryKey: ['alerts'] });
    },
  });
  return (
    <Dialog title={`Remove ${name}`} onClose={onClose}>
      <Form mutation={remove} submit="Remove the alert" dangerous onCancel={onClose}>
        <p>It gets nothing more, and the list of its deliveries goes with it.</p>
        {openAlerts.length > 0 && (
          <p className="note warning">
            It will not be told of the recovery of {listOf(openAlerts)}. Close what is open there by
            hand.
          </p>
        )}
        {waiting > 0 && (
          <p className="note warning">It has yet to get {plural(waiting, 'event')}.</p>
        )}
      </Form>
    </Dialog>
  );
}

function listOf(names: readonly string[]): string {
  const shown = names
    .slice(0, MAX_NAMED)
    .map((name) => (name === '(server)' ? 'the server' : name));
  const rest = names.length - MAX_NAMED;
  return shown.join(', ') + (rest > 0 ? ` and ${rest} more` : '');
}
