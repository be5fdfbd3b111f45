import type { ReactNode } from 'react';

import type { Backup, Schemas } from '../api/client';
import { Field, textOf } from '../ui/form';
import { SOURCES } from './policies/terms';

type Request = Schemas['BackupRequestDto'];

const OPTIONS = {
  smoothCheckpoint: 'Spread the starting checkpoint out',
  rescan: 'Read the files that look unchanged too',
  withServerlog: 'Store the server logs too',
} as const;

/** The fields of a backup, of one cluster or of many. */
export function BackupFields({
  mode,
  mayHaveStandby,
}: {
  mode: Backup['mode'];
  mayHaveStandby: boolean;
}): ReactNode {
  return (
    <>
      <Field
        label="Mode"
        help="It is validated afterwards, and the cluster's retention is applied."
      >
        <select name="mode" defaultValue={mode}>
          <option value="full">FULL: every page</option>
          <option value="incremental">INCR: the pages that have changed</option>
          <option value="archive">ARCH: only the WAL up to now</option>
        </select>
      </Field>
      {mayHaveStandby && (
        <Field label="Back up from">
          <select name="backupFrom">
            <option value="">where the policy says</option>
            {Object.entries(SOURCES).map(([source, label]) => (
              <option key={source} value={source}>
                {label}
              </option>
            ))}
          </select>
        </Field>
      )}
      {Object.entries(OPTIONS).map(([name, label]) => (
        <div key={name}>
          <label>
            <input type="checkbox" name={name} /> {label}
          </label>
        </div>
      ))}
    </>
  );
}

/** An option that is not ticked is left out, so that the agent's file decides. */
export function backupRequestOf(data: FormData): Request {
  const mode = textOf(data, 'mode') as Backup['mode'];
  const ticked = Object.keys(OPTIONS).filter((name) => data.has(name));
  return {
    mode,
    fullBackupOnError: mode === 'incremental',
    backupFrom: textOf(data, 'backupFrom') as Request['backupFrom'],
    ...Object.fromEntries(ticked.map((name) => [name, true])),
  };
}
