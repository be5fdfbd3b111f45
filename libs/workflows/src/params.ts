import * as v from 'valibot';

import { BACKUP_ID_PATTERN } from '#catalog/backup-record';
import { fieldsOf } from '#settings/lookup';
import type { RequestFields } from '#settings/table';
import type { Wire } from '#settings/values';

import { NAME_PATTERN } from './names.js';

export const BackupId = v.pipe(v.string(), v.regex(BACKUP_ID_PATTERN));
export const AbsolutePath = v.pipe(v.string(), v.startsWith('/'));
export const Nothing = v.object({});

const SCHEMAS: Readonly<Record<Wire, v.GenericSchema>> = {
  flag: v.boolean(),
  limit: v.pipe(v.number(), v.integer(), v.minValue(1)),
  text: v.string(),
  texts: v.array(v.string()),
  path: AbsolutePath,
  name: v.pipe(v.string(), v.regex(NAME_PATTERN)),
  'backup id': BackupId,
};

type Entries<Fields> = {
  [Field in keyof Fields]-?: v.OptionalSchema<
    v.GenericSchema<NonNullable<Fields[Field]>>,
    undefined
  >;
};

/** The entries of a job's parameters that the table of options gives a workflow. */
export function tableEntries<Workflow extends string>(
  workflow: Workflow,
): Entries<RequestFields<Workflow>> {
  const entries = fieldsOf(workflow).flatMap(({ field, wire }) =>
    wire ? [[field, v.optional(SCHEMAS[wire])]] : [],
  );
  return Object.fromEntries(entries) as Entries<RequestFields<Workflow>>;
}
