import { selects, type Selector } from '#common/selector';

import type { PolicyDto } from './policy.dto.js';

/** One policy governs a cluster: that which names it, or else that whose selector has the most labels. */
export function policyFor(
  byName: readonly PolicyDto[],
  { name, labels }: { name: string; labels: Selector },
): PolicyDto | undefined {
  const size = ({ selector }: PolicyDto): number => Object.keys(selector!).length;
  return (
    byName.find(({ cluster }) => cluster === name) ??
    byName
      .filter(({ selector }) => selector && selects(selector, labels))
      .sort((a, b) => size(b) - size(a))[0]
  );
}

export interface Governed<Cluster> {
  readonly cluster: Cluster;
  /** The policy that would govern it if its present one were removed. */
  readonly fallback: PolicyDto | undefined;
}

/** The clusters of each policy, by the policy's name. */
export function governedBy<Cluster extends { name: string; labels: Selector }>(
  byName: readonly PolicyDto[],
  clusters: readonly Cluster[],
): Map<string | undefined, Array<Governed<Cluster>>> {
  const groups = Map.groupBy(clusters, (cluster) => policyFor(byName, cluster)?.name);
  return new Map(
    [...groups].map(([name, group]) => {
      const others = byName.filter((policy) => policy.name !== name);
      return [name, group.map((cluster) => ({ cluster, fallback: policyFor(others, cluster) }))];
    }),
  );
}
