import type { ReactNode } from 'react';
import { useParams } from 'react-router';

import type { Backup, Cluster, WalEvent } from '../../api/client';
import { useBackups, useCluster } from '../../api/queries';
import {
  MODE_LABELS,
  formatSize,
  formatSpan,
  plural,
  secondsBetween,
  sentence,
} from '../../format';
import { keyOf } from '../../timeline/events';
import { otherGenerations } from '../../timeline/generations';
import { Picture } from '../../timeline/picture';
import { Windows } from '../../timeline/windows';
import { Empty, Heading, Loaded, Section } from '../../ui/states';
import { Table } from '../../ui/table';
import { useParameter } from '../../ui/use-parameter';
import { Age, Facts, Labels, Status, Time } from '../../ui/values';
import { Words } from '../../ui/words';
import { LastDrill, NextRun } from '../fleet';
import { Reasons } from '../reasons';
import { Space } from '../reports/space';
import { WorkflowList } from '../workflows';
import { Actions } from './actions';
import { BackupDetails } from './backup-details';
import { Charts } from './charts';
import { Copies } from './copies';
import { EventDialog } from './event-dialog';
import { Events, useEventSearch } from './events';
import { RepositoryFormat } from './format';
import { LabelsButton } from './labels';
import { Mirrors } from './mirrors';
import { NamedCopies } from './named-copies';
import { PolicySection } from './policy';
import { RemoteHosts, RemoteStream } from './remote-hosts';
import { Servers } from './servers';
import { RetireButton, Retired } from './retirement';

export function ClusterPage(): ReactNode {
  const name = useParams()['name']!;
  const cluster = useCluster(name);
  return (
    <>
      <Heading title={name}>
        {cluster.data && (
          <>
            <Status of={cluster.data.health.status} />
            <span>
              <Labels of={cluster.data.labels} />
            </span>
            <Actions cluster={cluster.data} />
          </>
        )}
      </Heading>
      <Loaded query={cluster}>{(data) => <Details key={name} cluster={data} />}</Loaded>
    </>
  );
}

function Details({ cluster }: { cluster: Cluster }): ReactNode {
  const { name, agents, lastBackup } = cluster;
  const query = useBackups(name);
  const backups = query.data ?? [];
  const [chosenId, choose] = useParameter('backup');
  const chosen = backups.find(({ id }) => id === chosenId);
  const onChoose = ({ id }: Backup): void => choose(id);
  const hasWal = cluster.recoverableUntil !== null;
  const hasPast = hasWal || otherGenerations(cluster).length > 0;
  const search = useEventSearch(name, hasWal);
  const events = search.query.data?.items ?? [];
  const [eventKey, setEventKey] = useParameter('event');
  const event = events.find((one) => keyOf(one) === eventKey);
  const onEvent = (one: WalEvent): void => setEventKey(keyOf(one));

  return (
    <>
      <Retired cluster={cluster} />
      <Servers cluster={cluster} />
      <Reasons cluster={cluster} />
      {hasPast && <Windows cluster={cluster} />}
      <Section title="Timeline">
        <Loaded query={{ ...query, error: query.data ? null : query.error }}>
          {() =>
            backups.length === 0 ? (
              <Empty>
                There is no backup yet. Take a full one with “Back up now”, or give the cluster a
                policy.
              </Empty>
            ) : (
              <>
                <Picture
                  cluster={cluster}
                  backups={backups}
                  chosen={chosen}
                  onChoose={onChoose}
                  events={events}
                  onEvent={onEvent}
                />
                {chosen && (
                  <BackupDetails
                    key={chosen.id}
                    cluster={cluster}
                    backup={chosen}
                    backups={backups}
                    onChoose={(backup) => choose(backup?.id ?? '')}
                  />
                )}
              </>
            )
          }
        </Loaded>
      </Section>
      {hasPast && <Events cluster={cluster} search={search} onChoose={onEvent} />}
      {event && (
        <EventDialog
          key={eventKey}
          name={name}
          event={event}
          isCurrent={(event.generation ?? cluster.generation) === cluster.generation}
          all={events}
          onClose={() => setEventKey('')}
        />
      )}
      <NamedCopies cluster={cluster} />
      <Copies name={name} />
      <Mirrors of={cluster} />
      <div className="columns">
        <Section
          title="State"
          actions={
            <div className="actions">
              <LabelsButton name={name} />
              <RetireButton cluster={cluster} />
            </div>
          }
        >
          <Facts
            of={{
              'Last backup': <Age at={lastBackup?.endedAt} otherwise="never" />,
              'Last drill': <LastDrill of={cluster} />,
              'Next run': <NextRun of={cluster} />,
              Stored: formatSize(cluster.storedBytes),
              Format: <RepositoryFormat cluster={cluster} />,
              Agents: agents.map((agent) => (
                <div key={agent.name}>
                  {agent.name}:{' '}
                  {agent.online ? (
                    agent.remote ? (
                      'backup host'
                    ) : (
                      agent.role.replace('none', 'copies and drills')
                    )
                  ) : (
                    <Status of="silent" />
                  )}
                </div>
              )),
            }}
          />
        </Section>
        {agents.some((one) => one.name === cluster.agent && one.remote) ? (
          <RemoteStream of={cluster} />
        ) : (
          <Archiver of={cluster} />
        )}
        <PolicySection cluster={cluster} />
      </div>
      <RemoteHosts cluster={cluster} />
      <Charts backups={backups} />
      <Space cluster={name} />
      {backups.length > 0 && (
        <Section title="Backups">
          <Table
            label="Backups"
            rows={backups}
            step={10}
            keyOf={({ id }) => id}
            columns={{
              Started: (backup) => (
                <button
                  className="link"
                  aria-pressed={backup === chosen}
                  onClick={() => onChoose(backup)}
                >
                  <Time at={backup.startedAt} />
                </button>
              ),
              Mode: ({ mode, combinedFrom, pin }) =>
                [MODE_LABELS[mode], combinedFrom && 'combined', pin && 'pinned']
                  .filter(Boolean)
                  .join(', '),
              Status: ({ status, problem }) => (
                <span className="wide">
                  <Status of={status} /> {problem && <Words of={sentence(problem)} />}
                </span>
              ),
              Timeline: ({ timeline }) => timeline ?? '–',
              Stored: ({ storedBytes }) => formatSize(storedBytes),
              Took: ({ startedAt, endedAt }) =>
                endedAt ? formatSpan(secondsBetween(startedAt, endedAt)) : '–',
            }}
          />
        </Section>
      )}
      <Section title="Recent workflows">
        <WorkflowList filter={{ cluster: name }} step={5}>
          Nothing has run through the API yet.
        </WorkflowList>
      </Section>
    </>
  );
}

function Archiver({ of: { archiver } }: { of: Cluster }): ReactNode {
  return (
    <Section title="Archiver">
      {!archiver ? (
        <p className="quiet">The agent has not seen it yet.</p>
      ) : (
        <Facts
          of={{
            State: archiver.failing ? (
              <Status of="failed" />
            ) : (
              <Status of={archiver.lastArchived ? 'ok' : 'idle'} />
            ),
            Waiting:
              archiver.backlog === 0
                ? 'nothing'
                : `${plural(archiver.backlog, 'file')}, for ${formatSpan(archiver.lagSeconds)}`,
            'Last archived': <Age at={archiver.lastArchivedAt} otherwise="not known" />,
            Segment: archiver.lastArchived && <code>{archiver.lastArchived}</code>,
            Error: archiver.failing && archiver.error,
            Stream:
              archiver.stream &&
              `${archiver.stream.state}, ${formatSize(archiver.stream.lagBytes ?? 0)} behind`,
            'Agent says': archiver.jobError,
          }}
        />
      )}
    </Section>
  );
}
