import { Injectable, type OnApplicationBootstrap } from '@nestjs/common';
import type { Kysely } from 'kysely';

import { inRuns } from '#common/concurrency';
import { SECOND } from '#common/units';

import { Chores } from '../chores.js';
import { ClustersService } from '../clusters/clusters.service.js';
import { Database } from '../database/database.js';
import type { Tables } from '../database/schema.js';
import { PoliciesService } from '../policies/policies.service.js';
import { advance, standingOf } from './rpo.js';

const INTERVAL = 5 * SECOND;

/** Looks that are further apart than this say nothing of the time between them. */
export const MAX_GAP = 6 * INTERVAL;

const ROWS_AT_ONCE = 1000;

/** Writes down how each cluster stands against its RPO, as spans of time. */
@Injectable()
export class RpoRecorder implements OnApplicationBootstrap {
  private looking: Promise<Date> | undefined;

  constructor(
    private readonly database: Database,
    private readonly chores: Chores,
    private readonly clusters: ClustersService,
    private readonly policies: PoliciesService,
  ) {}

  onApplicationBootstrap(): void {
    this.chores.every(INTERVAL, "record the clusters' RPO", async () => {
      await this.look();
    });
  }

  /** Resolves to the moment up to which the chronicle then reaches. */
  look(): Promise<Date> {
    // Callers share a look, since each that waited for its turn would hold a connection.
    return (this.looking ??= this.database
      .inTurn('chronicle', (transaction) => this.record(transaction))
      .finally(() => (this.looking = undefined)));
  }

  private async record(database: Kysely<Tables>): Promise<Date> {
    const [clusters, policies] = await Promise.all([this.clusters.describe(), this.policies.all()]);
    const now = Date.now();
    const rows = await database.selectFrom('chronicleClusters').selectAll().execute();
    const spans = new Map(rows.map(({ cluster, labels: _, ...span }) => [cluster, span]));

    const changes = clusters.map((cluster) => {
      const before = spans.get(cluster.name);
      const rpo = policies.find(({ name }) => name === cluster.policy)?.rpo;
      // Across a start of this API, only another instance can have been watching.
      const isAcrossStart = before !== undefined && before.until.getTime() < this.chores.startedAt;
      const maxGap = isAcrossStart ? INTERVAL : MAX_GAP;
      return { cluster, ...advance(before, standingOf(cluster, rpo, now), now, maxGap) };
    });

    const ended = changes.flatMap(({ cluster, ended: span }) =>
      span && span.since < span.until ? [{ cluster: cluster.name, ...span }] : [],
    );
    for (const run of inRuns(ended, ROWS_AT_ONCE)) {
      await database.insertInto('chronicleSpans').values(run).execute();
    }
    const open = changes.map(({ cluster: { name, labels }, open: span }) => ({
      cluster: name,
      labels: JSON.stringify(labels),
      ...span,
    }));
    for (const run of inRuns(open, ROWS_AT_ONCE)) {
      await database
        .insertInto('chronicleClusters')
        .values(run)
        .onConflict((conflict) =>
          conflict.column('cluster').doUpdateSet((row) => ({
            labels: row.ref('excluded.labels').$castTo<string>(),
            state: row.ref('excluded.state'),
            rpo: row.ref('excluded.rpo'),
            reason: row.ref('excluded.reason'),
            worstSeconds: row.ref('excluded.worstSeconds'),
            since: row.ref('excluded.since'),
            until: row.ref('excluded.until'),
          })),
        )
        .execute();
    }
    return new Date(now);
  }
}
