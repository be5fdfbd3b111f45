import type { ReactNode } from 'react';

import type { Schemas } from '../../api/client';
import { MODE_LABELS, formatSize, plural, sentence } from '../../format';
import { useZone } from '../../shell/preferences';
import { parseMoment, zoneName } from '../../time';
import { Field } from '../../ui/form';
import { Facts, Status, Time } from '../../ui/values';

export function Plan({
  of: plan,
  host,
}: {
  of: Schemas['RestorePlanDto'];
  host?: string;
}): ReactNode {
  const { wal, chain, tablespaces } = plan;
  const zone = useZone();
  const lastCommit = parseMoment(wal.lastCommit ?? '', 'utc');
  return (
    <>
      {plan.warnings.map((warning) => (
        <p key={warning} className="note warning">
          <Status of="warning" /> {sentence(warning)}
        </p>
      ))}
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
          Target: `${plan.target}, on timeline ${plan.timeline}`,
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

export function ConfirmName({
  name,
  typed,
  onChange,
}: {
  name: string;
  typed: string;
  onChange: (text: string) => void;
}): ReactNode {
  return (
    <Field
      label={`Type ${name} to confirm`}
      help="The server there is stopped, and its data is replaced."
    >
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
