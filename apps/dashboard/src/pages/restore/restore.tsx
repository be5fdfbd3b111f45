import { useState, type ReactNode } from 'react';
import { Link, useParams } from 'react-router';

import type { Backup, Cluster, Schemas } from '../../api/client';
import { useBackups, useCluster } from '../../api/queries';
import { useZone } from '../../shell/preferences';
import { useMay } from '../../shell/session';
import { formatTime, formatWithOffset, parseMoment, zoneName } from '../../time';
import { livingOf, momentOf } from '../../timeline/model';
import { Picture } from '../../timeline/picture';
import { Windows } from '../../timeline/windows';
import { Field, Form } from '../../ui/form';
import { Empty, Heading, Loaded, Section } from '../../ui/states';
import { useParameter } from '../../ui/use-parameter';
import { Reasons } from '../fleet';
import { AgentChoice, WHOLE, placeOf } from './agent-choice';
import { ConfirmName, Members, Plan } from './plan';
import { ShowPlan, useRestoreRequest } from './request';

type Request = Schemas['RestoreRequestDto'];

export function RestorePage(): ReactNode {
  const name = useParams()['name']!;
  const cluster = useCluster(name);
  const may = useMay('admin');
  return (
    <>
      <Heading title={`Restore ${name}`}>
        <Link to={`/clusters/${name}/undo`}>Undo the last restore</Link>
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
  const zone = useZone();
  const backups = useBackups(name).data ?? [];
  const [linked, setLinked] = useParameter('time');
  const [typed, setText] = useState(linked);
  const [timeline, setTimeline] = useParameter('timeline');
  const [before, setBefore] = useParameter('before');
  const [lsn, setLsn] = useParameter('lsn');
  const event = before ? { before } : lsn ? { lsn } : undefined;
  // Of a primary and its standbys, none is a safe guess.
  const hosts = agents.filter(({ role }) => role !== 'none');
  const [agent, setAgent] = useState(hosts.length > 1 ? '' : cluster.agent);
  const [[wantsCopy, pgdata], setPlace] = useState([true, '']);
  const [start, setStart] = useState(true);

  const role = agents.find((one) => one.name === agent)?.role;
  const isWhole = agent === WHOLE;
  const isCopy = !isWhole && (wantsCopy || role === 'none');
  const moment = typed.trim() === '' ? undefined : parseMoment(typed, zone);
  const known = moment && 'time' in moment ? moment : undefined;
  // A link carries the offset, so that it means the same moment in any zone.
  const setTyped = (text: string): void => {
    const parsed = parseMoment(text, zone);
    setBefore('');
    setLsn('');
    setText(text);
    setLinked('text' in parsed ? parsed.text : text);
  };
  // The living timeline stays unnamed, so that a moment which a restore has abandoned is refused.
  const pick = (time: number, picked: number | null): void => {
    const isLatest =
      time + 1000 > Date.parse(cluster.recoverableUntil ?? '') &&
      picked === livingOf(timelines)?.timeline;
    setTyped(isLatest ? '' : formatWithOffset(time, zone));
    setTimeline(picked === livingOf(timelines)?.timeline ? '' : String(picked ?? ''));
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
    ...placeOf(agent, start),
    target: { ...(event ?? { time: known?.text }), timeline: Number(timeline) || undefined },
    pgdata: isCopy ? pgdata.trim() : undefined,
  };
  const missing = [
    moment && !known && 'Mend the time first.',
    agent === '' && 'Choose the agent first.',
    isCopy && !pgdata.trim().startsWith('/') && 'Give the directory first.',
  ].find(Boolean);
  const help = event ? (
    <strong>
      The target is {before ? `just before transaction ${before}` : `LSN ${lsn}`}, unless you give a
      moment.
    </strong>
  ) : !moment ? (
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
          /SILENT|PATRONI|UNREADABLE|GAP|CORRUPTION|INCOMPLETE|JOURNAL|WRONG_CLUSTER|REPOSITORIES/.test(
            code,
          ),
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
              placeholder={event ? 'the event' : 'the latest'}
              onChange={({ target }) => setTyped(target.value)}
            />
          </Field>
          {timelines.length > 1 && (
            <Field label="Timeline" help="Each restore begins a new one.">
              <select value={timeline} onChange={({ target }) => setTimeline(target.value)}>
                <option value="">the one that the cluster went on in</option>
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
          <AgentChoice cluster={cluster} among={agents} value={agent} onChange={setAgent} />
          <Field label="As">
            <select
              value={isCopy ? 'copy' : 'place'}
              disabled={isWhole}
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
            checked={start || isWhole}
            disabled={isWhole}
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
            host={
              isWhole
                ? undefined
                : `${agent}${role === 'none' ? '' : `, whose server is ${role === 'stopped' ? role : `a ${role}`}`}`
            }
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
  host: string | undefined;
}): ReactNode {
  const { dryRun, confirm, typed, setTyped } = useRestoreRequest(name, request);
  const plan = dryRun.data?.result.plan;
  if (!plan) return <ShowPlan dryRun={dryRun} />;

  const overwrites = plan.overwrites || request.pgdata === undefined;
  return (
    <Form
      mutation={confirm}
      submit={overwrites ? 'Overwrite and restore' : 'Restore the copy'}
      dangerous={overwrites}
      disabled={overwrites && typed !== name}
    >
      <div role="status">
        <Plan of={plan} host={host} />
        <Members of={dryRun.data?.result.patroni} />
      </div>
      {overwrites && <ConfirmName name={name} typed={typed} onChange={setTyped} />}
    </Form>
  );
}
