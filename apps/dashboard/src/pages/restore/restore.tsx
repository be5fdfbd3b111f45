import { useMutation } from '@tanstack/react-query';
import { useState, type ReactNode } from 'react';
import { Link, useNavigate, useParams } from 'react-router';

import {
  api,
  bodyOf,
  type Backup,
  type Cluster,
  type Schemas,
  type Workflow,
} from '../../api/client';
import { outcomeOf, useBackups, useCluster } from '../../api/queries';
import { useZone } from '../../shell/preferences';
import { useMay } from '../../shell/session';
import { formatTime, formatWithOffset, parseMoment, zoneName } from '../../time';
import { momentOf } from '../../timeline/model';
import { Picture } from '../../timeline/picture';
import { Windows } from '../../timeline/windows';
import { Field, Form } from '../../ui/form';
import { Empty, Heading, Loaded, Section } from '../../ui/states';
import { useParameter } from '../../ui/use-parameter';
import { Reasons } from '../fleet';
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
  const [linked, setLinked] = useParameter('time');
  const [typed, setText] = useState(linked);
  const [timeline, setTimeline] = useParameter('timeline');
  // Of a primary and its standbys, none is a safe guess.
  const hosts = agents.filter(({ role }) => role !== 'none');
  const [agent, setAgent] = useState(hosts.length > 1 ? '' : cluster.agent);
  const [[wantsCopy, pgdata], setPlace] = useState([true, '']);
  const [start, setStart] = useState(true);

  const role = agents.find((one) => one.name === agent)?.role;
  const isCopy = wantsCopy || role === 'none';
  const moment = typed.trim() === '' ? undefined : parseMoment(typed, zone);
  const known = moment && 'time' in moment ? moment : undefined;
  // A link carries the offset, so that it means the same moment in any zone.
  const setTyped = (text: string): void => {
    const parsed = parseMoment(text, zone);
    setText(text);
    setLinked('text' in parsed ? parsed.text : text);
  };
  // The newest timeline stays unnamed, so that a moment which a restore has abandoned is refused.
  const pick = (time: number, picked: number | null): void => {
    const isLatest = time + 1000 > Date.parse(cluster.recoverableUntil ?? '');
    setTyped(isLatest ? '' : formatWithOffset(time, zone));
    setTimeline(picked === timelines.at(-1)?.timeline ? '' : String(picked ?? ''));
  };
  const pickBackup = (backup: Backup): void => {
    if (backup.status !== 'OK' && backup.status !== 'DONE') return;
    const windows = timelines.find((one) => one.timeline === backup.timeline)?.windows ?? [];
    const window = windows.find(({ to }) => Date.parse(to.time) + 5000 >= momentOf(backup));
    if (window) {
      pick(Math.max(momentOf(backup), Date.parse(window.from.time)) + 1000, backup.timeline);
    }
  };

  const request: Request = {
    agent,
    start,
    stop: true,
    target: { time: known?.text, timeline: Number(timeline) || undefined },
    pgdata: isCopy ? pgdata.trim() : undefined,
  };
  const missing = [
    moment && !known && 'Mend the time first.',
    agent === '' && 'Choose the agent first.',
    isCopy && !pgdata.trim().startsWith('/') && 'Give the directory first.',
  ].find(Boolean);
  const help = !moment ? (
    'Leave it empty for the latest moment, or click a green bar.'
  ) : 'problem' in moment ? (
    <strong>{moment.problem}</strong>
  ) : (
    `That is ${formatTime(moment.time, 'utc')} UTC.`
  );

  return (
    <>
      <Reasons
        of={cluster.health.reasons.filter(({ code }) =>
          /SILENT|UNREADABLE|GAP|CORRUPTION/.test(code),
        )}
      />
      <Section title="1. To when">
        <Windows cluster={cluster} />
        {backups.length > 0 && (
          <Picture
            cluster={cluster}
            backups={backups}
            moment={known?.time}
            onPick={pick}
            onChoose={pickBackup}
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
                <option value="">{isCopy ? "the newest backup's" : "the cluster's own"}</option>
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
              {agent === '' && <option value="">Choose one</option>}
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
          <Confirmation
            key={JSON.stringify(request)}
            name={name}
            request={request}
            host={`${agent}${role === 'none' ? '' : `, whose server is ${role === 'stopped' ? role : `a ${role}`}`}`}
          />
        )}
      </Section>
    </>
  );
}

function Confirmation({
  name,
  request,
  host,
}: {
  name: string;
  request: Request;
  host: string;
}): ReactNode {
  const navigate = useNavigate();
  const [typed, setTyped] = useState('');
  // After a lost reply, a second click finds the first restore and starts no other.
  const [key] = useState(() => crypto.getRandomValues(new Uint32Array(4)).join('-'));
  const post = (more: Request): Promise<Workflow> =>
    bodyOf(
      api.POST('/v1/clusters/{name}/restores', {
        params: { path: { name }, header: more.dryRun ? {} : { 'Idempotency-Key': key } },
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
        <Plan of={plan} host={host} />
      </div>
      {overwrites && <ConfirmName name={name} typed={typed} onChange={setTyped} />}
    </Form>
  );
}
