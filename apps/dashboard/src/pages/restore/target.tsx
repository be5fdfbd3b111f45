import type { ReactNode } from 'react';

import type { Backup, Cluster, Schemas, WalEvent } from '../../api/client';
import { useEvents } from '../../api/events';
import { useBackups } from '../../api/queries';
import { MODE_LABELS } from '../../format';
import { useZone } from '../../shell/preferences';
import { formatExactly, formatTime, parseMoment, type Moment } from '../../time';
import { describeEvent } from '../../timeline/events';
import { nameGeneration } from '../../timeline/generations';
import { livingOf, momentOf, secondWithin } from '../../timeline/model';
import { Picture } from '../../timeline/picture';
import { Windows } from '../../timeline/windows';
import { Field } from '../../ui/form';
import { MomentField, momentIn } from '../../ui/moment-field';
import { useParameter } from '../../ui/use-parameter';
import { useTypedMoment } from '../../ui/use-typed-moment';

/** The kinds of target, by their names in the page's address. */
const KINDS = {
  time: 'a moment',
  before: 'just before a transaction',
  xid: 'just after a transaction',
  lsn: 'a position in the WAL',
  name: 'a restore point',
  backup: 'the end of a backup',
} as const;
type Kind = keyof typeof KINDS;

const LABELS = { before: 'Transaction', xid: 'Transaction', lsn: 'LSN', name: 'Restore point' };

export interface Target {
  /** The part of a request that says to when. */
  readonly request: Pick<Schemas['RestoreRequestDto'], 'target' | 'backupId' | 'generation'>;
  /** What has yet to be filled in or mended. */
  readonly missing: string | undefined;
  readonly kind: Kind;
  readonly text: string;
  /** Unset unless a time is typed. */
  readonly moment: Moment | undefined;
  readonly timeline: string;
  readonly generation: string;
  readonly set: (kind: Kind, text: string) => void;
  readonly setTimeline: (timeline: string) => void;
  readonly setGeneration: (generation: string) => void;
}

/** The target lives in the address, so that a link brings it along. */
export function useTarget(): Target {
  const zone = useZone();
  const linked = {
    time: useParameter('time'),
    before: useParameter('before'),
    xid: useParameter('xid'),
    lsn: useParameter('lsn'),
    name: useParameter('name'),
    backup: useParameter('backup'),
  };
  const [chosen, choose] = useParameter('to');
  const [timeline, setTimeline] = useParameter('timeline');
  const [generation, setGeneration] = useParameter('generation');
  const [typed, setTyped] = useTypedMoment(linked.time[0]);

  const kinds = Object.keys(KINDS) as Kind[];
  const kind = kinds.find((one) => linked[one][0]) ?? kinds.find((one) => one === chosen) ?? 'time';
  const text = kind === 'time' ? typed : linked[kind][0];
  const set = (next: Kind, value: string): void => {
    // A link carries the offset, so that it means the same moment in any zone.
    const moment = parseMoment(value, zone);
    const shared = next === 'time' && 'text' in moment ? moment.text : value;
    for (const one of kinds.filter((other) => other === next || linked[other][0])) {
      linked[one][1](one === next ? shared : '');
    }
    // The kind must outlast an emptied field.
    const named = next === 'time' ? '' : next;
    if (named !== chosen) choose(named);
    setTyped(next === 'time' ? value : '');
    // A time finds its generation itself.
    if (next === 'time' && generation) setGeneration('');
  };

  const moment = kind === 'time' ? momentIn(text, zone) : undefined;
  const point =
    kind === 'time'
      ? { time: moment && 'text' in moment ? moment.text : undefined }
      : kind === 'backup'
        ? { immediate: true }
        : { [kind]: kind === 'name' ? text : text.trim() };
  return {
    request: {
      target: { ...point, timeline: Number(timeline) || undefined },
      backupId: kind === 'backup' ? text : undefined,
      generation: Number(generation) || undefined,
    },
    missing:
      moment && 'problem' in moment
        ? 'Mend the time first.'
        : kind !== 'time' && text.trim() === ''
          ? 'Give the target first.'
          : undefined,
    kind,
    text,
    moment,
    timeline,
    generation,
    set,
    setTimeline,
    setGeneration,
  };
}

export function TargetChoice({ cluster, target }: { cluster: Cluster; target: Target }): ReactNode {
  const { name, generations } = cluster;
  const { kind, moment, timeline, generation, set, setTimeline, setGeneration } = target;
  const timelinesOf = (number: number | undefined): Cluster['timelines'] =>
    (generations.find((one) => one.generation === number) ?? cluster).timelines;
  const timelines = timelinesOf(Number(generation));
  const zone = useZone();
  const backups = useBackups(name).data ?? [];
  const events =
    useEvents(name, { since: '1d' }, cluster.recoverableUntil !== null).data?.items ?? [];

  // The living timeline stays unnamed, so that a moment which a restore has abandoned is asked about.
  const pick = (time: number, picked: number | null, of?: number): void => {
    set('time', formatExactly(time, zone));
    setTimeline(picked === livingOf(timelinesOf(of))?.timeline ? '' : String(picked ?? ''));
    setGeneration(String(of ?? ''));
  };
  const pickBackup = (backup: Backup): void => {
    if (backup.status !== 'OK' && backup.status !== 'DONE') return;
    if (backup.mode !== 'archive') {
      set('backup', backup.id);
      setGeneration('');
      return setTimeline('');
    }
    const window = timelinesOf(backup.generation)
      .find((one) => one.timeline === backup.timeline)
      ?.windows.map(({ from, to }) => ({ from: Date.parse(from.time), to: Date.parse(to.time) }))
      .find(({ to }) => to >= Date.parse(backup.startedAt));
    if (window) pick(secondWithin(window, momentOf(backup)), backup.timeline, backup.generation);
  };
  const pickEvent = ({ xid, lsn, generation: its }: WalEvent): void => {
    set(xid === null ? 'lsn' : 'before', String(xid ?? lsn));
    setGeneration(String(its ?? ''));
    setTimeline('');
  };

  return (
    <>
      <Windows cluster={cluster} />
      {backups.length > 0 && (
        <Picture
          cluster={cluster}
          backups={backups}
          chosen={backups.find(({ id }) => id === target.request.backupId)}
          moment={moment && 'time' in moment ? moment.time : undefined}
          events={events}
          onPick={pick}
          onChoose={pickBackup}
          onEvent={pickEvent}
        />
      )}
      <div className="filters">
        <Field label="Restore to">
          <select value={kind} onChange={(event) => set(event.target.value as Kind, '')}>
            {Object.entries(KINDS).map(([value, words]) => (
              <option key={value} value={value}>
                {words}
              </option>
            ))}
          </select>
        </Field>
        <Point target={target} backups={backups} events={events} />
        {generations.length > 0 && (
          <Field label="Generation" help="Each pg_upgrade begins a new one.">
            <select value={generation} onChange={(event) => setGeneration(event.target.value)}>
              <option value="">the one that has the moment</option>
              {generations.map((one) => (
                <option key={one.generation} value={one.generation}>
                  {nameGeneration(one)}
                </option>
              ))}
            </select>
          </Field>
        )}
        <Field label="Timeline" help="Each restore begins a new one.">
          <select value={timeline} onChange={(event) => setTimeline(event.target.value)}>
            <option value="">the one that the cluster went on in</option>
            {[...new Set([...timelines.map((one) => String(one.timeline)), timeline])]
              .filter(Boolean)
              .map((number) => (
                <option key={number}>{number}</option>
              ))}
          </select>
        </Field>
      </div>
    </>
  );
}

function Point({
  target: { kind, text, set },
  backups,
  events,
}: {
  target: Target;
  backups: readonly Backup[];
  events: readonly WalEvent[];
}): ReactNode {
  const zone = useZone();
  const onChange = (event: { target: { value: string } }): void => set(kind, event.target.value);

  if (kind === 'backup') {
    return (
      <Field label="Backup">
        <select value={text} onChange={onChange}>
          <option value="">Choose one</option>
          {backups
            .filter(({ mode, status }) => mode !== 'archive' && ['OK', 'DONE'].includes(status))
            .map((backup) => (
              <option key={backup.id} value={backup.id}>
                {MODE_LABELS[backup.mode]} of {formatTime(momentOf(backup), zone)}
              </option>
            ))}
        </select>
      </Field>
    );
  }
  if (kind !== 'time') {
    const own = events.filter(({ xid }) => kind !== 'name' && String(xid) === text.trim());
    return (
      <Field label={LABELS[kind]} help={own.map(describeEvent).join('; ')}>
        <input value={text} onChange={onChange} spellCheck={false} />
      </Field>
    );
  }

  return (
    <MomentField
      value={text}
      onChange={(typed) => set(kind, typed)}
      whenEmpty="Leave it empty for the latest moment, or click a green bar."
    />
  );
}
