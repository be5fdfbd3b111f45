import { useState, type ReactNode } from 'react';
import { Link, useParams } from 'react-router';

import { ApiError, type Cluster, type Schemas } from '../../api/client';
import { useCluster } from '../../api/queries';
import { useMay } from '../../shell/session';
import { Field, Form } from '../../ui/form';
import { Empty, Heading, Loaded, Section } from '../../ui/states';
import { useParameter } from '../../ui/use-parameter';
import { CopyDirectory } from '../cluster/copy-directory';
import { Reasons } from '../reasons';
import { AgentChoice, WHOLE, hostsOf, makesOnlyCopies, runsPatroni } from './agent-choice';
import { MoreOptionsChoice, NO_MORE_OPTIONS, requestOf } from './more-options';
import { ConfirmName, Members, Plan } from './plan';
import { ShowPlan, takeFocus, useRestoreRequest } from './request';
import { TargetChoice, useTarget } from './target';

type Request = Schemas['RestoreRequestDto'];

/** What the restored server does, in words and as a part of the request. */
const ENDINGS = {
  pause: ['pause, read-only, for a look', { start: true, pause: true }],
  open: ['open for writes at once', { start: true }],
  standby: ['follow the primary as a standby', { start: true, standby: true }],
  stopped: ['stay stopped until I start it', { start: false }],
} as const satisfies Record<string, [string, Request]>;
type Ending = keyof typeof ENDINGS;

const BEARS_ON_RESTORES =
  /SILENT|PATRONI|UNREADABLE|GAP|CORRUPTION|INCOMPLETE|JOURNAL|WRONG_CLUSTER|REPOSITORIES/;

export function RestorePage(): ReactNode {
  const name = useParams()['name']!;
  const cluster = useCluster(name);
  const may = useMay('admin');
  return (
    <>
      <Heading title={`Restore ${name}`}>
        {(!cluster.data || hostsOf(cluster.data).length > 0) && (
          <Link to={`/clusters/${name}/undo`}>Undo the last restore</Link>
        )}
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
  const { name, agents } = cluster;
  const target = useTarget();
  const [linkedAgent, setAgent] = useParameter('agent');
  const [place, setPlace] = useParameter('as');
  const [linkedDirectory] = useParameter('directory');
  const [pgdata, setPgdata] = useState(linkedDirectory);
  const [wanted, setEnding] = useParameter('then');
  const [more, setMore] = useState(NO_MORE_OPTIONS);

  // Of a primary and its standbys, none is a safe guess.
  const hosts = hostsOf(cluster);
  const onlyChoice = hosts.length > 1 ? '' : cluster.agent;
  const agent = linkedAgent || (place === 'place' && runsPatroni(cluster) ? WHOLE : onlyChoice);
  const isWhole = agent === WHOLE;
  const member = agents.find((one) => one.name === agent);
  const isCopyOnly = member !== undefined && makesOnlyCopies(member);
  const isCopy = !isWhole && (place !== 'place' || isCopyOnly);

  // An agent up to 0.2.0 could not be asked to end the pause.
  const canPause = (isWhole ? hosts : [member]).every((one) => one?.directories !== null);
  const endings = (Object.keys(ENDINGS) as Ending[])
    .filter((one) => one !== 'pause' || canPause)
    .filter((one) => !isWhole || one === 'pause' || one === 'open');
  const ending = endings.find((one) => one === wanted) ?? endings[0]!;

  const request: Request = {
    ...target.request,
    ...requestOf(more, isCopy),
    ...(ending === 'stopped' && canPause && { pause: true }),
    ...ENDINGS[ending][1],
    agent: isWhole ? undefined : agent,
    pgdata: isCopy ? pgdata.trim() : undefined,
    stop: true,
  };
  const missing = [
    target.missing,
    agent === '' && 'Choose the agent first.',
    isCopy && !pgdata.trim().startsWith('/') && 'Give the directory first.',
  ].find(Boolean);

  return (
    <>
      <Reasons
        cluster={cluster}
        of={cluster.health.reasons.filter(({ code }) => BEARS_ON_RESTORES.test(code))}
      />
      <Section title="1. To when">
        <TargetChoice cluster={cluster} target={target} />
      </Section>
      <Section title="2. Where">
        <div className="filters">
          <AgentChoice cluster={cluster} among={agents} value={agent} onChange={setAgent} />
          <Field
            label="As"
            help={
              member?.remote &&
              'A backup host cannot overwrite the cluster. For that, run pgmuster restore there, and move the directory over.'
            }
          >
            <select
              value={isCopy ? 'copy' : 'place'}
              disabled={isWhole || isCopyOnly}
              onChange={(event) => setPlace(event.target.value)}
            >
              <option value="copy">a copy, beside the cluster</option>
              {!isCopyOnly && <option value="place">the cluster itself, overwriting it</option>}
            </select>
          </Field>
          <Field
            label="Then the server is to"
            help={!canPause && 'To pause here, upgrade the agent.'}
          >
            <select value={ending} onChange={(event) => setEnding(event.target.value)}>
              {endings.map((one) => (
                <option key={one} value={one}>
                  {ENDINGS[one][0]}
                </option>
              ))}
            </select>
          </Field>
        </div>
        {isCopy && (
          <CopyDirectory cluster={cluster} agent={agent} value={pgdata} onChange={setPgdata} />
        )}
        <MoreOptionsChoice cluster={cluster} isCopy={isCopy} value={more} onChange={setMore} />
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
            host={member && describeMember(member)}
            ending={ENDINGS[ending][0]}
            onTimeline={target.setTimeline}
          />
        )}
      </Section>
    </>
  );
}

function describeMember(member: Cluster['agents'][number]): string {
  const { name, role, directories } = member;
  if (makesOnlyCopies(member)) return name;
  const state = directories?.find(({ isCopy }) => !isCopy)?.state ?? role;
  return `${name}, whose server is ${state === 'primary' || state === 'standby' ? `a ${state}` : state}`;
}

function Confirmation({
  name,
  request,
  host,
  ending,
  onTimeline,
}: {
  name: string;
  request: Request;
  host: string | undefined;
  ending: string;
  onTimeline: (timeline: string) => void;
}): ReactNode {
  const { dryRun, confirm, typed, setTyped } = useRestoreRequest(name, request);
  const plan = dryRun.data?.result.plan;
  if (!plan) {
    return (
      <>
        <ShowPlan dryRun={dryRun} />
        <BranchChoice error={dryRun.error} onTimeline={onTimeline} />
      </>
    );
  }

  const overwrites = plan.overwrites || request.pgdata === undefined;
  return (
    <Form
      mutation={confirm}
      submit={overwrites ? 'Overwrite and restore' : 'Restore the copy'}
      dangerous={overwrites}
      disabled={overwrites && typed !== name}
    >
      <div role="status" ref={takeFocus} tabIndex={-1}>
        <Plan of={plan} host={host} ending={ending} />
        <Members of={dryRun.data?.result.patroni} pauses={request.pause} />
      </div>
      {overwrites && <ConfirmName name={name} typed={typed} onChange={setTyped} />}
    </Form>
  );
}

/** A moment that an earlier restore has gone back past lies on two branches, and either can be restored. */
function BranchChoice({
  error,
  onTimeline,
}: {
  error: Error | null;
  onTimeline: (timeline: string) => void;
}): ReactNode {
  if (!(error instanceof ApiError) || error.problem.code !== 'TIMELINE_AMBIGUOUS') return null;
  const { timeline, otherTimeline } = error.problem.facts;
  return (
    <div className="actions">
      <button onClick={() => onTimeline(String(otherTimeline))}>
        With those commits, on timeline {String(otherTimeline)}
      </button>
      <button onClick={() => onTimeline(String(timeline))}>
        Without them, on timeline {String(timeline)}
      </button>
    </div>
  );
}
