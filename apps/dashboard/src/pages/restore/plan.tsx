import type { ReactNode } from 'react';

import type { Schemas } from '../../api/client';
import { MODE_LABELS, formatSize, plural, sentence } from '../../format';
import { useZone } from '../../shell/preferences';
import { parseMoment, zoneName } from '../../time';
import { Field } from '../../ui/form';
import { Facts, Status, Time } from '../../ui/values';
import { Words } from '../../ui/words';

export function Plan({
  of: plan,
  host,
  ending,
}: {
  of: Schemas['RestorePlanDto'];
  host?: string;
  ending?: string;
}): ReactNode {
  const { wal, chain, tablespaces } = plan;
  const zone = useZone();
  const lastCommit = parseMoment(wal.lastCommit ?? '', 'utc');
  return (
    <>
      <Warnings of={plan.warnings} />
      <Facts
        of={{
          'Last commit kept':
            'time' in lastCommit ? (
              <strong>
                <Time at={lastCommit.time} /> {zoneName(zone)}
              </strong>
            ) : (
              'one from before the backup'
            ),
          Target: <Words of={`${plan.target}, on timeline ${plan.timeline}`} />,
          'Then it is to': ending,
          Timeline: plan.timeline > 1 && plan.timelineReason && sentence(plan.timelineReason),
          'Way back': plan.wayBack && <Words of={sentence(plan.wayBack.reason)} />,
          Agent: host && <strong>{host}</strong>,
          Destination: (
            <>
              <code>{plan.pgdata}</code>
              {plan.overwrites && ', in place of the cluster there'}
            </>
          ),
          Tablespaces: tablespaces.map(({ location }) => location).join(', '),
          Backups: chain.map(({ id, mode, startedAt }) => (
            <div key={id}>
              {MODE_LABELS[mode]} <Time at={startedAt} />
            </div>
          )),
          Data: formatSize(plan.bytes),
          WAL: `${plural(wal.segments, 'segment')}, up to ${wal.stopLsn}`,
        }}
      />
    </>
  );
}

export function UndoPlan({ of: undo }: { of: Schemas['UndoDto'] }): ReactNode {
  return (
    <>
      <Warnings of={undo.warnings} />
      <Facts
        of={{
          'Puts back': (
            <>
              the cluster that was replaced at <Time at={undo.keptSince} />
            </>
          ),
          Destination: <code>{undo.pgdata}</code>,
          Data: formatSize(undo.bytes),
          'Leaves behind':
            undo.leftBehind
              .map(
                ({ timeline, commits, atLeast }) =>
                  `${atLeast ? 'at least ' : ''}${plural(commits, 'commit')} of timeline ${timeline}`,
              )
              .join(', ') || 'no commit',
          Afterwards:
            undo.leftBehind.length > 0 &&
            'A copy with that timeline has those commits. A standby that has them must be rebuilt.',
        }}
      />
    </>
  );
}

export function Members({
  of: patroni,
  pauses,
}: {
  of: Schemas['RestoredMembersDto'] | undefined;
  pauses?: boolean;
}): ReactNode {
  if (!patroni) return null;
  return (
    <Facts
      of={{
        Leader: <strong>{patroni.leader}</strong>,
        'Rebuilt replicas': patroni.replicas.join(', ') || 'none',
        Patroni: pauses
          ? 'is paused until you open the cluster or undo this. The replicas are stopped, and are rebuilt then'
          : 'is paused meanwhile, and every member is stopped',
      }}
    />
  );
}

function Warnings({ of: warnings }: { of: readonly string[] }): ReactNode {
  return warnings.map((warning) => (
    <p key={warning} className="note warning">
      <Status of="warning" /> <Words of={sentence(warning)} />
    </p>
  ));
}

export function ConfirmName({
  name,
  typed,
  onChange,
  help = 'The server there is stopped, and its data is replaced.',
}: {
  name: string;
  typed: string;
  onChange: (text: string) => void;
  help?: string;
}): ReactNode {
  return (
    <Field label={`Type ${name} to confirm`} help={help}>
      <input
        value={typed}
        onChange={({ target }) => onChange(target.value)}
        autoComplete="off"
        autoCapitalize="off"
        spellCheck={false}
      />
    </Field>
  );
}
