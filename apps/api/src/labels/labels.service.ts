import { Injectable } from '@nestjs/common';
import { sql, type Kysely } from 'kysely';

import { selects, type Selector } from '#common/selector';

import type { Placement } from '../clusters/clusters.service.js';
import { Database } from '../database/database.js';
import type { Tables } from '../database/schema.js';
import { policyFor } from '../policies/governing.js';
import { PoliciesService } from '../policies/policies.service.js';
import { changesAfter, withChanges, type LabelChanges } from './label-changes.js';
import type { ClusterLabelsDto, LabelDto, LabelRequestDto, RelabelledDto } from './label.dto.js';

/** Where a cluster's labels come from. */
interface Layers {
  /** By the file and the invitation of the agent that runs its workflows. */
  readonly given: Selector;
  /** The part of those that is the invitation's. */
  readonly invited: Selector;
  readonly givenByEach: readonly Selector[];
  readonly changes: LabelChanges;
}

/** Changes a cluster's labels on the server, for all its agents at once. */
@Injectable()
export class LabelsService {
  constructor(
    private readonly database: Database,
    private readonly policies: PoliciesService,
  ) {}

  async of(cluster: Placement): Promise<ClusterLabelsDto> {
    return this.describe(cluster, await layersOf(this.database, cluster), this.database);
  }

  change(cluster: Placement, request: LabelRequestDto): Promise<RelabelledDto> {
    return this.database.inTurn('labels', async (transaction) => {
      const layers = await layersOf(transaction, cluster);
      const changes = changesAfter(layers.changes, request, layers.givenByEach);
      const before = await this.describe(cluster, layers, transaction);
      const after = await this.describe(cluster, { ...layers, changes }, transaction);
      if (!request.dryRun) await store(transaction, cluster.name, changes, after.labels);

      const tokens = await transaction
        .selectFrom('tokens')
        .select(['name', 'selector'])
        .where('revokedAt', 'is', null)
        .orderBy('name')
        .execute();
      const groups = await transaction.selectFrom('groups').selectAll().orderBy('name').execute();
      return {
        ...after,
        policyBefore: before.policy,
        tokensGaining: fitting(tokens, after.labels, before.labels),
        tokensLosing: fitting(tokens, before.labels, after.labels),
        groupsGaining: fitting(groups, after.labels, before.labels),
        groupsLosing: fitting(groups, before.labels, after.labels),
      };
    });
  }

  private async describe(
    { name }: Placement,
    layers: Layers,
    database: Kysely<Tables>,
  ): Promise<ClusterLabelsDto> {
    const labels = withChanges(layers.given, layers.changes);
    const policy = policyFor(await this.policies.all(database), { name, labels });
    return { labels, origins: originsOf(layers), policy: policy?.name ?? null };
  }
}

/** The names of those whose selector fits the one set of labels, and not the other. */
function fitting(
  holders: ReadonlyArray<{ name: string; selector: Selector }>,
  only: Selector,
  not: Selector,
): string[] {
  return holders
    .filter(({ selector }) => selects(selector, only) && !selects(selector, not))
    .map(({ name }) => name);
}

async function layersOf(database: Kysely<Tables>, cluster: Placement): Promise<Layers> {
  const members = await database
    .selectFrom('clusters')
    .leftJoin('enrolments', 'enrolments.name', 'clusters.agent')
    .select(['agent', 'givenLabels', 'enrolments.labels as invited'])
    .where('clusters.name', '=', cluster.name)
    .execute();
  const stored = await database
    .selectFrom('labelChanges')
    .select('changes')
    .where('cluster', '=', cluster.name)
    .executeTakeFirst();

  const own = members.find(({ agent }) => agent === cluster.agent);
  return {
    given: own?.givenLabels ?? {},
    invited: own?.invited ?? {},
    givenByEach: members.map(({ givenLabels }) => givenLabels),
    changes: stored?.changes ?? {},
  };
}

function originsOf({ given, invited, changes }: Layers): LabelDto[] {
  const sourceOf = (name: string): LabelDto['source'] => {
    if (Object.hasOwn(changes, name)) return 'server';
    return Object.hasOwn(invited, name) ? 'invitation' : 'agent file';
  };
  return Object.entries({ ...given, ...changes })
    .map(([name, value]) => ({
      name,
      value,
      source: sourceOf(name),
      given: Object.hasOwn(given, name) ? given[name]! : null,
    }))
    .sort((a, b) => (a.name < b.name ? -1 : 1));
}

/** The history goes with the cluster, so that a token which loses it can no longer read or cancel its workflows. */
async function store(
  transaction: Kysely<Tables>,
  cluster: string,
  changes: LabelChanges,
  labels: Selector,
): Promise<void> {
  const row = { changes: JSON.stringify(changes) };
  await transaction
    .insertInto('labelChanges')
    .values({ cluster, ...row })
    .onConflict((conflict) => conflict.column('cluster').doUpdateSet(row))
    .execute();
  await transaction
    .updateTable('clusters')
    .set({ labels: sql`pgmuster.labels_of(name, given_labels)` })
    .where('name', '=', cluster)
    .execute();
  await transaction
    .updateTable('workflows')
    .set({ labels: JSON.stringify(labels) })
    .where('cluster', '=', cluster)
    .where(sql<boolean>`labels <> ${JSON.stringify(labels)}::jsonb`)
    .execute();
}
