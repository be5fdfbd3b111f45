import type { ReactNode } from 'react';

import type { Cluster, Schemas } from '../../api/client';
import { Field } from '../../ui/form';

/** The rarer fields of a restore, as they are typed. */
export interface MoreOptions {
  readonly mirror: string;
  readonly copyPort: string;
  readonly tablespaceMapping: string;
  readonly flags: readonly Flag[];
}

const FLAGS = {
  discardOld: 'Do not keep the old cluster, so that there is no way back',
  delta: 'Write only the pages that differ, which leaves no way back',
  trustDestination: "Replay the directory's own WAL, though it was never backed up",
  hardCopy: 'Copy the WAL into the archive directory',
} as const;
type Flag = keyof typeof FLAGS;

export const NO_MORE_OPTIONS: MoreOptions = {
  mirror: '',
  copyPort: '',
  tablespaceMapping: '',
  flags: [],
};

/** What is typed wrongly is sent as it is, so that the API says what it should be. */
export function requestOf(
  { mirror, copyPort, tablespaceMapping, flags }: MoreOptions,
  isCopy: boolean,
): Schemas['RestoreRequestDto'] {
  const mappings = tablespaceMapping
    .split('\n')
    .filter((line) => line.trim() !== '')
    .map((line) => line.split(/=(.*)/))
    .map(([from = '', to = '']) => ({ from: from.trim(), to: to.trim() }));
  return {
    mirror: mirror || undefined,
    copyPort: isCopy && copyPort !== '' ? Number(copyPort) : undefined,
    tablespaceMapping: mappings.length > 0 ? mappings : undefined,
    ...Object.fromEntries(flags.map((flag) => [flag, true])),
  };
}

export function MoreOptionsChoice({
  cluster,
  isCopy,
  value,
  onChange,
}: {
  cluster: Cluster;
  isCopy: boolean;
  value: MoreOptions;
  onChange: (options: MoreOptions) => void;
}): ReactNode {
  const text = (
    name: Exclude<keyof MoreOptions, 'flags'>,
  ): { value: string; onChange: (event: { target: { value: string } }) => void } => ({
    value: value[name],
    onChange: ({ target }) => onChange({ ...value, [name]: target.value }),
  });
  const toggle = (flag: Flag, isOn: boolean): void => {
    const others = value.flags.filter((other) => other !== flag);
    onChange({ ...value, flags: isOn ? [...others, flag] : others });
  };

  return (
    <details>
      <summary>More options</summary>
      {cluster.mirrors.length > 0 && (
        <Field label="Read from">
          <select {...text('mirror')}>
            <option value="">the repository</option>
            {[...new Set(cluster.mirrors.map(({ name }) => name))].map((name) => (
              <option key={name} value={name}>
                the mirror {name}
              </option>
            ))}
          </select>
        </Field>
      )}
      {isCopy && (
        <Field label="The copy's port" help="Without one, it gets a free port.">
          <input type="number" min={1} max={65_535} {...text('copyPort')} />
        </Field>
      )}
      <Field label="Tablespaces to put elsewhere" help="A line for each, as /old/place=/new/place.">
        <textarea className="long" rows={2} spellCheck={false} {...text('tablespaceMapping')} />
      </Field>
      {(Object.keys(FLAGS) as Flag[]).map((flag) => (
        <p key={flag}>
          <label>
            <input
              type="checkbox"
              checked={value.flags.includes(flag)}
              onChange={({ target }) => toggle(flag, target.checked)}
            />{' '}
            {FLAGS[flag]}
          </label>
        </p>
      ))}
    </details>
  );
}
