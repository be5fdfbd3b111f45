/** What Patroni makes of its dynamic configuration and of its members' tags. */
import * as v from 'valibot';

import type { DynamicConfig } from './client.js';
import type { Member, PatroniView } from './view.js';

/** Anything but a mapping counts as an empty one. */
export function sectionOf(value: unknown): Record<string, unknown> {
  return typeof value === 'object' && !Array.isArray(value) ? { ...value } : {};
}

export function isTrue(value: unknown): boolean {
  return typeof value !== 'object' && /^(on|true|yes|1)$/i.test(`${value as string}`);
}

/** Patroni's copy of its dynamic configuration. One that is missing or damaged says nothing. */
export function parseDynamicFile(text: string | undefined): DynamicConfig {
  const parsed = v.safeParse(v.pipe(v.string(), v.parseJson()), text);
  return parsed.success ? sectionOf(parsed.output) : {};
}

/** A section that names no source, such as one that is left over from a promotion, does not count. */
export function isStandbyCluster(config: DynamicConfig): boolean {
  const { host, port, restore_command } = sectionOf(config['standby_cluster']);
  return [host, port, restore_command].some(Boolean);
}

/** By name. Patroni has three keys for them, and reads the first that has any. */
export function permanentSlots(config: DynamicConfig): Record<string, unknown> {
  const sections = ['permanent_replication_slots', 'permanent_slots', 'slots'].map((key) =>
    sectionOf(config[key]),
  );
  return sections.find((slots) => Object.keys(slots).length > 0) ?? {};
}

/** Patroni makes each on a leader that lacks it, and copies it from there to the replicas. */
export function permanentLogicalSlots(config: DynamicConfig): string[] {
  if (sectionOf(config['postgresql'])['use_slots'] === false) return [];
  return Object.entries(permanentSlots(config)).flatMap(([name, slot]) => {
    const { type = 'logical', database, plugin } = sectionOf(slot);
    return type === 'logical' && database && plugin ? [name] : [];
  });
}

/** The replicas that take their WAL from the archive alone, or from another replica. */
export function indirectReplicas({
  members,
  leader,
}: Pick<PatroniView, 'members' | 'leader'>): string[] {
  const isIndirect = ({ name, tags }: Member): boolean => {
    const { nostream, replicatefrom } = sectionOf(tags);
    const followsOther = replicatefrom !== name && replicatefrom !== leader?.name;
    return isTrue(nostream) || (Boolean(replicatefrom) && followsOther);
  };
  return members
    .filter((member) => member.name !== leader?.name && isIndirect(member))
    .map(({ name }) => name);
}

/** Patroni's API does not say that a cluster is one group of Citus. Its shared_preload_libraries does. */
export function loadsCitus(libraries: string): boolean {
  return libraries.split(',').some((one) => /^"?(.*\/)?citus(\.so)?"?$/.test(one.trim()));
}
