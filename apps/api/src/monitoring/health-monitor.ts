import { Injectable, type OnApplicationBootstrap } from '@nestjs/common';
import type { Kysely } from 'kysely';

import type { Health } from '#catalog/health/reason';
import { SECOND } from '#common/units';

import { SILENCE } from '../agents/agents.service.js';
import { Chores } from '../chores.js';
import type { ClusterDto } from '../clusters/cluster.dto.js';
import { ClustersService } from '../clusters/clusters.service.js';
import { Database } from '../database/database.js';
import type { Tables } from '../database/schema.js';
import { Foundation } from '../foundation.module.js';
import { SelfBackupService } from '../self-backup/self-backup.module.js';
import { THE_SERVER, type AlertHealth } from '../webhooks/event.js';
import { Announcer } from './announcer.js';
import { serverHealth } from './server-health.js';

const INTERVAL = 3 * SECOND;

/** A cluster that has left is not known to be protected, so its last event is no "ok". */
const REMOVED: Health = {
  status: 'warning',
  reasons: [
    {
      code: 'STATE_UNKNOWN',
      severity: 'warning',
      message: 'no agent serves it any longer, so it is neither backed up nor watched',
      hint: 'If that is a mistake, put it back into its agent file, and send the agent SIGHUP.',
    },
  ],
};

const RETIRED: Health = { status: 'retired', reasons: [] };

/** Tells the log and the webhooks, once, of each change in a cluster's health or in the server's. */
@Injectable()
export class HealthMonitor implements OnApplicationBootstrap {
  constructor(
    private readonly foundation: Foundation,
    private readonly database: Database,
    private readonly chores: Chores,
    private readonly clusters: ClustersService,
    private readonly selfBackup: SelfBackupService,
  ) {}

  onApplicationBootstrap(): void {
    this.chores.every(INTERVAL, "check the clusters' health", () =>
      this.database.inTurn('health', (transaction) => this.tellChanges(transaction)),
    );
  }

  private async tellChanges(database: Kysely<Tables>): Promise<void> {
    const announcer = await Announcer.begin(database, this.foundation.log);
    const server = await this.judgeServer(database);
    if (server) await announcer.update({ cluster: THE_SERVER, labels: {}, health: server });

    const clusters = await this.clusters.describe();
    for (const cluster of clusters) {
      const { name, labels, health } = cluster;
      if (!this.mayBeOurSilence(cluster)) await announcer.update({ cluster: name, labels, health });
    }

    // An API that has been recovered has yet to hear which clusters there are.
    if (this.hasJustStarted()) return;
    const present = new Set([THE_SERVER, ...clusters.map(({ name }) => name)]);
    for (const { cluster, labels } of announcer.told.values()) {
      if (present.has(cluster)) continue;
      // A retired cluster is expected to leave. Its retirement ends, since a new one may take its name.
      const retirement = database.deleteFrom('retirements').where('cluster', '=', cluster);
      const isRetired = (await retirement.returning('cluster').executeTakeFirst()) !== undefined;
      if (isRetired) this.foundation.log.with({ cluster })('notice', 'it has left the fleet');
      await announcer.remove({ cluster, labels, health: isRetired ? RETIRED : REMOVED });
    }
  }

  private async judgeServer(database: Kysely<Tables>): Promise<AlertHealth | undefined> {
    const row = await database
      .selectFrom('selfBackup')
      .select('checkedAt')
      .executeTakeFirstOrThrow();
    return serverHealth(await this.selfBackup.status(), {
      unchecked: Math.abs(Date.now() - (row.checkedAt?.getTime() ?? 0)),
      uptime: Date.now() - this.chores.startedAt,
    });
  }

  private hasJustStarted(): boolean {
    return Date.now() - this.chores.startedAt < SILENCE;
  }

  /** An API that has only just started has not heard from everybody, nor read the reports that wait. */
  private mayBeOurSilence({ agents, problem, health }: ClusterDto): boolean {
    const isStale = !problem && health.reasons.some(({ code }) => code === 'REPOSITORY_UNREADABLE');
    return this.hasJustStarted() && (isStale || agents.some(({ online }) => !online));
  }
}
