import { useMutation } from '@tanstack/react-query';
import { useState, type ReactNode } from 'react';
import { Link, useNavigate, useParams } from 'react-router';

import {
  api,
  bodyOf,
  ofCluster,
  type Cluster,
  type Schemas,
  type Workflow,
} from '../../api/client';
import { outcomeOf, useBackups, useCluster } from '../../api/queries';
import { useZone } from '../../shell/preferences';
import { useMay } from '../../shell/session';
import { formatTime, formatWithOffset, parseMoment, zoneName } from '../../time';
import { Picture } from '../../timeline/picture';
import { Windows } from '../../timeline/windows';
import { Field, Form } from '../../ui/form';
import { Empty, Heading, Loaded, Section } from '../../ui/states';
import { useParameter } from '../../ui/use-parameter';
import { ConfirmName, Plan } from './plan';

type Request = Schemas['RestoreRequestDto'];

export function RestorePage(): ReactNode {
  const name = useParams()['name']!;
  const [cluster, may] = [useCluster(name), useMay('admin')];
  return (
    <>
      <Heading title={`Restore ${name}`}>
        <Link to={`/clusters/${name}`}>Back to the cluster</Link>
      </Heading>
      {may ? (
        <Loaded query={cluster}>{(data) => <Choices cluster={data} />}</Loaded>
      ) : (
        <Empty>A restore needs an admin. Send this page's link to one.</Empty>
      )}
    </>
  );
}

function Choices({ cluster }: { cluster: Cluster }): ReactNode {
  const { name, agents, timelines } = cluster;
  const [zone, backups] = [useZone(), useBackups(name).data ?? []];
  const [typed, setTyped] = useParameter('time');
  const [timeline, setTimeline] = useParameter('timeline');
  const [agent, setAgent] = useState(cluster.agent);
  const [[wantsCopy, pgdata], setPlace] = useState([true, '']);
  const [start, setStart] = useState(true);

  const isCopy = wantsCopy || agents.find((one) => one.name === agent)?.role === 'none';
  const moment = typed.trim() === '' ? undefined : parseMoment(typed, zone);
  const known = moment && 'time' in moment ? moment : undefined;
  const pick = (time: number, picked: number | null): void => {
    setTyped(formatWithOffset(time, zone));
    if (timelines.length > 1) setTimeline(String(picked ?? ''));
  };

  const request: Request = {
    agent,
    start,
    stop: true,
    target: { time: known?.text, timeline: Number(timeline) || undefined },
    pgdata: isCopy ? pgdata.trim() : undefined,
  };
  const missing =
    moment && !known
      ? 'Mend the time first.'
      : isCopy && !pgdata.trim().startsWith('/')
        ? 'Give the directory first.'
        : undefined;
  const help = !moment ? (
    'Leave it empty for the latest moment, or click a green bar.'
  ) : 'problem' in moment ? (
    <strong>{moment.problem}</strong>
  ) : (
    `That is ${formatTime(moment.time, 'utc')} UTC.`
  );

  return (
    <>
      <Section title="1. To when">
        <Windows cluster={cluster} />
        {backups.length > 0 && (
          <Picture
            cluster={cluster}
            backups={backups}
            moment={known?.time}
            onPick={pick}
            onChoose={(backup) =>
              pick(
                Date.parse(backup.combinedFrom?.startedAt ?? backup.endedAt ?? backup.startedAt) +
                  1000,
                backup.timeline,
              )
            }
          />
        )}
        <div className="filters">
          <Field label={`Moment, in ${zoneName(zone)}`} help={help}>
            <input
              className="long"
              value={typed}
              aria-invalid={Boolean(moment && !known)}
              placeholder="the latest"
              onChange={({ target }) => setTyped(target.value)}
            />
          </Field>
          {timelines.length > 1 && (
            <Field label="Timeline" help="Each restore begins a new one.">
              <select value={timeline} onChange={({ target }) => setTimeline(target.value)}>
                <option value="">the cluster's own</option>
                {timelines.map((one) => (
                  <option key={one.timeline}>{one.timeline}</option>
                ))}
              </select>
            </Field>
          )}
        </div>
      </Section>
      <Section title="2. Where">
        <div className="filters">
          <Field label="On the agent">
            <select value={agent} onChange={({ target }) => setAgent(target.value)}>
              {agents.map((one) => (
                <option key={one.name} value={one.name} disabled={!one.online}>
                  {one.name} ({one.online ? one.role.replace('none', 'copies only') : 'silent'})
                </option>
              ))}
            </select>
          </Field>
          <Field label="As">
            <select
              value={isCopy ? 'copy' : 'place'}
              onChange={({ target }) => setPlace([target.value === 'copy', pgdata])}
            >
              <option value="copy">a copy, beside the cluster</option>
              <option value="place">the cluster itself, overwriting it</option>
            </select>
          </Field>
        </div>
        {isCopy && (
          <Field
            label="Directory"
            help="One in the agent's restoreRoots. The copy gets a port of its own, and archives nothing."
          >
            <input
              className="long"
              value={pgdata}
              onChange={({ target }) => setPlace([true, target.value])}
            />
          </Field>
        )}
        <label>
          <input
            type="checkbox"
            checked={start}
            onChange={({ target }) => setStart(target.checked)}
          />{' '}
          Start the server, and wait until it is there
        </label>
      </Section>
      <Section title="3. The plan">
        {/* Any change above drops the plan, so that what is confirmed is what was read. */}
        {missing ? (
          <p className="quiet">{missing}</p>
        ) : (
          <Confirmation key={JSON.stringify(request)} name={name} request={request} />
        )}
      </Section>
    </>
  );
}

function Confirmation({ name, request }: { name: string; request: Request }): ReactNode {
  const navigate = useNavigate();
  const [typed, setTyped] = useState('');
  const post = (more: Request): Promise<Workflow> =>
    bodyOf(
      api.POST('/v1/clusters/{name}/restores', {
        ...ofCluster(name),
        body: { ...request, ...more },
      }),
    );

  const dryRun = useMutation({ mutationFn: (_: FormData) => outcomeOf(post({ dryRun: true })) });
  const restore = useMutation({
    mutationFn: (_: FormData) => post({ confirm: typed || undefined }),
    onSuccess: ({ id }) => navigate(`/workflows/${id}`),
  });
  const plan = dryRun.data?.result.plan;
  if (!plan) {
    return (
      <Form mutation={dryRun} submit="Show the plan">
        <p className="quiet">This changes nothing.</p>
      </Form>
    );
  }

  const overwrites = plan.overwrites || request.pgdata === undefined;
  return (
    <Form
      mutation={restore}
      submit={overwrites ? 'Overwrite and restore' : 'Restore the copy'}
      dangerous={overwrites}
      disabled={overwrites && typed !== name}
    >
      <div role="status">
        <Plan of={plan} />
      </div>
      {overwrites && <ConfirmName name={name} typed={typed} onChange={setTyped} />}
    </Form>
  );
}
