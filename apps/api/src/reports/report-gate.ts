import { Injectable } from '@nestjs/common';

import { MINUTE } from '#common/units';
import type { AgentReport, Received } from '#workflows/reports';

import { onlineSince, type Standing } from '../agents/agents.service.js';
import { foreignClusters } from '../agents/claims.js';
import { Database } from '../database/database.js';
import { Foundation } from '../foundation.module.js';

const WARNING_INTERVAL = 10 * MINUTE;
const MAX_WARNINGS = 1000;

/** Every agent writes to the one report queue. This decides what of a report is its sender's to say. */
@Injectable()
export class ReportGate {
  private readonly warnedAt = new Map<string, number>();

  constructor(
    private readonly foundation: Foundation,
    private readonly database: Database,
  ) {}

  /** Undefined for a report that does not count. */
  async admit(
    report: AgentReport,
    signed: Received['signed'],
  ): Promise<{ report: AgentReport; standing: Standing } | undefined> {
    const { agent } = report;
    const enrolment = await this.database
      .selectFrom('enrolments')
      .leftJoin('agents', 'agents.name', 'enrolments.name')
      .select(['publicKey', 'labels', 'sentAt', 'lastSeenAt'])
      .where('enrolments.name', '=', agent)
      .executeTakeFirst();

    if (!enrolment && !this.foundation.settings.acceptsUnsigned) {
      return this.warn(`ignoring the agent ${agent}, which has not joined with an invitation`);
    }
    if (enrolment && !signed?.isBy(enrolment.publicKey)) {
      return this.warn(`ignoring reports in the name of ${agent} that lack its signature`);
    }
    // An agent whose clock has been set back is heard again once it counts as silent.
    const isLive = enrolment?.lastSeenAt && enrolment.lastSeenAt > onlineSince();
    if (isLive && report.kind === 'heartbeat' && signed!.sentAt < (enrolment.sentAt ?? 0)) {
      return this.warn(`ignoring a heartbeat of ${agent} that is older than its last`);
    }

    const named =
      report.kind === 'heartbeat'
        ? report.clusters.map(({ name }) => name)
        : report.catalogs.map(({ cluster }) => cluster);
    const refused = await foreignClusters(
      this.database,
      { agent, isEnrolled: Boolean(enrolment) },
      named,
    );
    for (const name of refused) {
      this.warn(
        `the agent ${agent} may not serve "${name}", which other agents have: "pgmuster fleet invite ${name} --agent ${agent}" allows it`,
      );
    }

    const standing = { sentAt: enrolment ? signed!.sentAt : null, refusedClusters: refused };
    if (report.kind === 'activity') {
      const catalogs = report.catalogs.filter(({ cluster }) => !refused.includes(cluster));
      return { report: { ...report, catalogs }, standing };
    }
    const clusters = report.clusters
      .filter(({ name }) => !refused.includes(name))
      .map((cluster) => ({ ...cluster, labels: { ...cluster.labels, ...enrolment?.labels } }));
    return { report: { ...report, clusters }, standing };
  }

  private warn(message: string): undefined {
    if (Date.now() - (this.warnedAt.get(message) ?? 0) < WARNING_INTERVAL) return;
    if (this.warnedAt.size >= MAX_WARNINGS) this.warnedAt.clear();
    this.warnedAt.set(message, Date.now());
    this.foundation.log('warning', message);
  }
}
