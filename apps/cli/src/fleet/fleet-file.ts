import type { FleetSettingsDto, PolicyChangeDto } from '#api/policies/policy.dto';
import { PgmusterError } from '#common/errors';
import { readSettingsText } from '#common/settings-text';
import { fieldsOf } from '#settings/lookup';
import { OPTIONS } from '#settings/table';
import * as value from '#settings/values';
import { YamlValue } from '#settings/yaml-reader';
import { TASKS } from '#workflows/workflows';

const LIMITS = fieldsOf('retention')
  .filter(({ wire }) => wire === 'limit')
  .map(({ field }) => field);

/** Decimal, so that 010 is not eight. */
const count: value.ValueType<number> = {
  expected: 'a whole number from 1 up',
  parse: (text) => (/^\d{1,9}$/.test(text) && Number(text) > 0 ? Number(text) : undefined),
};

/** Reads policies and limits. The API judges their meaning. */
export async function readFleetFile(path: string): Promise<FleetSettingsDto> {
  const text = await readSettingsText(path);
  if (text === undefined) {
    throw new PgmusterError('INVALID_SETTINGS', `the fleet file "${path}" does not exist`, {
      facts: { path },
      hint: 'docs/policies.md shows how to write one.',
    });
  }

  const top = YamlValue.parse(text, path).fields(['policies', 'limits']);
  return {
    policies: top
      .get('policies')
      ?.entries()
      .map(([name, entry]) => readPolicy(name, entry)),
    limits: recordOf(top.get('limits'), ['fleet', 'perHost'], count),
  };
}

function readPolicy(name: string, entry: YamlValue): PolicyChangeDto {
  const fields = entry.fields([
    'revision',
    'cluster',
    'selector',
    'timezone',
    'schedules',
    'spread',
    'retention',
    'rpo',
    'maxAge',
    'backupsElsewhere',
    'drillAgent',
    'backupFrom',
  ]);
  const labels = fields.get('selector')?.entries();
  return {
    name,
    revision: fields.get('revision')?.as(value.text),
    cluster: fields.get('cluster')?.as(value.text),
    selector:
      labels && Object.fromEntries(labels.map(([key, label]) => [key, label.as(value.text)])),
    timezone: fields.get('timezone')?.as(value.text),
    schedules: recordOf(fields.get('schedules'), TASKS, value.text),
    spread: fields.get('spread')?.as(value.duration),
    retention: recordOf(fields.get('retention'), LIMITS, count),
    rpo: fields.get('rpo')?.as(value.duration),
    maxAge: fields.get('maxAge')?.as(value.duration),
    backupsElsewhere: fields.get('backupsElsewhere')?.as(value.boolean),
    drillAgent: fields.get('drillAgent')?.as(value.text),
    backupFrom: fields.get('backupFrom')?.as(OPTIONS.backupFrom.type),
  };
}

function recordOf<T>(
  entry: YamlValue | undefined,
  keys: readonly string[],
  type: value.ValueType<T>,
): Record<string, T | undefined> | undefined {
  const fields = entry?.fields(keys);
  return fields && Object.fromEntries(keys.map((key) => [key, fields.get(key)?.as(type)]));
}
