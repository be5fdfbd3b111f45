import { useMutation, useQuery } from '@tanstack/react-query';
import { useState, type ReactNode } from 'react';
import { useNavigate } from 'react-router';

import { api, bodyOf, type Schemas, type WalEvent, type Workflow } from '../../api/client';
import { useZone } from '../../shell/preferences';
import { formatTime, formatWithOffset, zoneName } from '../../time';
import { Dialog, Field, Form, textOf } from '../../ui/form';
import { momentIn } from '../../ui/moment-field';
import { freeSchemaName } from './schema-name';

type RescueRequest = Schemas['RescueRequestDto'];

interface RescueFormProps {
  readonly cluster: string;
  /** All but the schema. Unset while the fields are not complete. */
  readonly request: RescueRequest | undefined;
  /** The schema's name to propose, if no earlier rescue has asked for it. */
  readonly schema: string;
  readonly onCancel?: () => void;
  readonly children?: ReactNode;
}

function RescueForm({ cluster, request, schema, onCancel, children }: RescueFormProps): ReactNode {
  const navigate = useNavigate();
  const earlier = useQuery({
    queryKey: ['rescue schemas', cluster],
    queryFn: async () => {
      const query = { cluster, kind: 'rescue' } as const;
      const { items } = await bodyOf(api.GET('/v1/workflows', { params: { query } }));
      return items.flatMap((workflow) => (workflow.request as RescueRequest).into ?? []);
    },
    refetchInterval: false,
    gcTime: 0,
  });
  const [typed, setTyped] = useState<string>();
  const into = typed ?? freeSchemaName(schema, earlier.data ?? []);

  // Sending the same form twice starts one rescue, and a changed form starts another.
  const [keys] = useState(() => new Map<string, string>());
  const rescue = useMutation({
    mutationFn: (data: FormData) => {
      const body = { ...request, into: textOf(data, 'into') };
      const text = JSON.stringify(body);
      if (!keys.has(text)) keys.set(text, crypto.getRandomValues(new Uint32Array(4)).join('-'));
      const params = { path: { name: cluster }, header: { 'Idempotency-Key': keys.get(text) } };
      return bodyOf(api.POST('/v1/clusters/{name}/rescues', { params, body }));
    },
    onSuccess: async ({ id }) => {
      onCancel?.();
      await navigate(`/workflows/${id}`);
    },
  });

  return (
    <Form
      mutation={rescue}
      submit={labelFor(request)}
      disabled={!request || earlier.isPending}
      onCancel={onCancel}
    >
      {children}
      <Field label="New schema" help="The tables go there. Nothing that exists is changed.">
        <input
          name="into"
          required
          maxLength={63}
          value={into}
          onChange={({ target }) => setTyped(target.value)}
        />
      </Field>
    </Form>
  );
}

function labelFor({ tables = [], schemas = [] }: RescueRequest = {}): string {
  if (schemas.length === 1 && tables.length === 0) return 'Rescue this schema';
  return tables.length + schemas.length > 1 ? 'Rescue these tables' : 'Rescue this table';
}

/** Rescues the schema that an event has dropped, with all that it held. */
export function RescueSchema({ cluster, event }: { cluster: string; event: WalEvent }): ReactNode {
  const { database, name, xid, generation } = event;
  const request = {
    database: database!,
    schemas: [name!],
    target: { before: String(xid) },
    generation,
  };
  return (
    <RescueForm cluster={cluster} request={request} schema={`rescued_${xid}`}>
      <p>A rescue brings all of the schema back as it was just before, under another name.</p>
    </RescueForm>
  );
}

interface RescueEventProps {
  readonly cluster: string;
  readonly event: WalEvent;
  /** Those of the event's transaction, its own first. */
  readonly tables: readonly string[];
}

/** Rescues an event's table, and any others of its transaction, as they were just before it. */
export function RescueEvent({ cluster, event, tables }: RescueEventProps): ReactNode {
  const [chosen, choose] = useState(tables.slice(0, 1));
  const request = {
    database: event.database ?? undefined,
    tables: chosen,
    target: { before: String(event.xid) },
    generation: event.generation,
  };
  const toggle = (table: string, isOn: boolean): void =>
    choose(tables.filter((one) => (one === table ? isOn : chosen.includes(one))));

  return (
    <RescueForm
      cluster={cluster}
      request={chosen.length > 0 ? request : undefined}
      schema={`rescued_${event.xid}`}
    >
      {tables.length === 1 ? (
        <p>A rescue brings the table back as it was just before.</p>
      ) : (
        <fieldset className="choices">
          <legend>The tables to bring back, as they were just before this transaction</legend>
          {tables.map((table) => (
            <label key={table}>
              <input
                type="checkbox"
                checked={chosen.includes(table)}
                onChange={({ target }) => toggle(table, target.checked)}
              />{' '}
              {table}
            </label>
          ))}
        </fieldset>
      )}
    </RescueForm>
  );
}

/** For an accident that is no event, such as one that changed few rows. */
export function RescueByTime({
  cluster,
  onClose,
}: {
  cluster: string;
  onClose: () => void;
}): ReactNode {
  const zone = useZone();
  const [database, setDatabase] = useState('');
  const [lines, setLines] = useState('');
  const [isWhole, setWhole] = useState(false);
  const [typed, setTyped] = useState('');

  const names = lines.split('\n').flatMap((line) => line.trim() || []);
  const what = isWhole ? { schemas: names } : { tables: names };
  const moment = momentIn(typed, zone);
  const known = moment && 'time' in moment ? moment : undefined;
  const request =
    known && database.trim() !== '' && names.length > 0
      ? { database: database.trim(), ...what, target: { time: known.text } }
      : undefined;
  const stamp = known && formatTime(known.time, zone).replace(/[-:]/g, '').replace(' ', '_');

  let help: ReactNode = `A time before the accident, in ${zoneName(zone)}, as 2026-03-04 15:30:00.`;
  if (known) help = `That is ${formatWithOffset(known.time, zone)}.`;
  else if (moment && 'problem' in moment) help = <strong>{moment.problem}</strong>;

  return (
    <Dialog title="Rescue tables" onClose={onClose}>
      <RescueForm
        cluster={cluster}
        request={request}
        schema={stamp ? `rescued_${stamp}` : 'rescued'}
        onCancel={onClose}
      >
        <Field label="Database">
          <input required value={database} onChange={({ target }) => setDatabase(target.value)} />
        </Field>
        <Field
          label={isWhole ? 'Schemas' : 'Tables'}
          help={`One a line, by the name that it had then, such as ${isWhole ? 'sales' : 'public.orders'}.`}
        >
          <textarea
            required
            rows={3}
            spellCheck={false}
            value={lines}
            onChange={({ target }) => setLines(target.value)}
          />
        </Field>
        <Field label="As they were at" help={help}>
          <input required value={typed} onChange={({ target }) => setTyped(target.value)} />
        </Field>
        <p>
          <label>
            <input
              type="checkbox"
              checked={isWhole}
              onChange={({ target }) => setWhole(target.checked)}
            />{' '}
            The names are of whole schemas
          </label>
        </p>
      </RescueForm>
    </Dialog>
  );
}

/** A retry of such a rescue would ask for the same schema, and fail in the same way. */
export function foundSchemaTaken({ kind, error }: Workflow): boolean {
  return kind === 'rescue' && error?.code === 'RESCUE_FAILED' && 'comment' in error.facts;
}

/** Asks for the same rescue under another schema's name. */
export function RescueAgain({ workflow }: { workflow: Workflow }): ReactNode {
  const [isOpen, setOpen] = useState(false);
  const { into = 'rescued', ...request } = workflow.request as RescueRequest;
  return (
    <>
      <button className="primary" onClick={() => setOpen(true)}>
        Rescue into another schema…
      </button>
      {isOpen && (
        <Dialog title="Rescue into another schema" onClose={() => setOpen(false)}>
          <RescueForm
            cluster={workflow.cluster!}
            request={request}
            schema={freeSchemaName(into, [into])}
            onCancel={() => setOpen(false)}
          >
            <p>
              This rescues {[...(request.schemas ?? []), ...(request.tables ?? [])].join(', ')} of
              the database {request.database}, as of the same moment.
            </p>
          </RescueForm>
        </Dialog>
      )}
    </>
  );
}
