import type { FleetSettingsDto, PolicyDto } from '#api/policies/policy.dto';
import { PgmusterError } from '#common/errors';
import { readSettingsText } from '#common/settings-text';
import { DURATION_PATTERN } from '#common/units';
import * as value from '#pg-rman/values';
import { YamlValue } from '#pg-rman/yaml-reader';

const TASKS = ['full', 'incremental', 'archive', 'combine', 'validate', 'drill'];
const LIMITS = [
  'keepDataGenerations',
  'keepDataDays',
  'keepDaily',
  'keepWeekly',
  'keepMonthly',
  'keepYearly',
  'keepWalDays',
];

/** Decimal, so that 010 is not eight. */
const count: value.ValueType<number> = {
  expected: 'a whole number from 1 up',
  parse: (text) => (/^\d{1,9}$/.test(text) && Number(text) > 0 ? Number(text) : undefined),
};
const duration: value.ValueType<string> = {
  expected: 'a length of time, such as 90s, 15m, 6h or 2d',
  parse: (text) => (DURATION_PATTERN.test(text) ? text : undefined),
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

function readPolicy(name: string, entry: YamlValue): PolicyDto {
  const fields = entry.fields([
    'cluster',
    'selector',
    'timezone',
    'schedules',
    'spread',
    'retention',
    'rpo',
    'drillAgent',
  ]);
  const labels = fields.get('selector')?.entries();
  return {
    name,
    cluster: fields.get('cluster')?.as(value.text),
    selector:
      labels && Object.fromEntries(labels.map(([key, label]) => [key, label.as(value.text)])),
    timezone: fields.get('timezone')?.as(value.text),
    schedules: recordOf(fields.get('schedules'), TASKS, value.text),
    spread: fields.get('spread')?.as(duration),
    retention: recordOf(fields.get('retention'), LIMITS, count),
    rpo: fields.get('rpo')?.as(duration),
    drillAgent: fields.get('drillAgent')?.as(value.text),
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
