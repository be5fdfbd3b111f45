import { Injectable } from '@nestjs/common';
import { sql, type Kysely, type Selectable } from 'kysely';

import { PgmusterError } from '#common/errors';
import { parseSelector, type Selector } from '#common/selector';
import { MINUTE } from '#common/units';

import { Database, hasLabels } from '../database/database.js';
import type { Tables } from '../database/schema.js';
import { emptyPeriod, periodOf } from '../http/period.js';
import { reportWork } from './cluster-report.js';
import { mapGently } from './map-gently.js';
import type { ClusterReportDto, ReportDto, ReportQuery } from './report.dto.js';
import { RpoRecorder } from './rpo-recorder.js';
import { reportRpo } from './rpo-report.js';
import { chronicleRuns } from './runs.js';
import { ChronicleTrimmer } from './trimmer.js';

/** Of each of backups, runs and spans. A report is put together in memory. */
const MAX_ROWS = 200_000;

interface Period {
  readonly since: Date;
  readonly until: Date;
}

type ClusterRow = Selectable<Tables['chronicleClusters']> & { firstSeenAt: Date };

/** Makes a period's report from the chronicle. */
@Injectable()
export class ReportService {
  constructor(
    private readonly database: Database,
    private readonly recorder: RpoRecorder,
    private readonly trimmer: ChronicleTrimmer,
  ) {}

  async report(query: ReportQuery, scope: Selector): Promise<ReportDto> {
    const asked = periodOf(query);
    const selectors = [scope, query.selector ? parseSelector(query.selector) : {}];
    const now = await this.recorder.look();
    const since = asked.since!;
    const until = asked.until && asked.until < now ? asked.until : now;
    if (since >= until) throw emptyPeriod(since, until);
    await chronicleRuns(this.database);

    // A span that ends meanwhile moves from one table to another, so all are read at one moment.
    const reading = this.database.transaction().setIsolationLevel('repeatable read');
    const clusters = await reading.execute(async (snapshot) => {
      const rows = await findClusters(snapshot, selectors, query.cluster);
      const reports = await reportOn(snapshot, rows, { since, until }, now);
      const wasThere = ({ leftAt, backups }: ClusterReportDto): boolean =>
        leftAt === null || new Date(leftAt) >= since || backups.length > 0;
      return query.cluster === undefined ? reports.filter(wasThere) : reports;
    });

    return {
      since: since.toISOString(),
      until: until.toISOString(),
      createdAt: now.toISOString(),
      warnings: this.warningsFor(since),
      clusters,
    };
  }

  private warningsFor(since: Date): string[] {
    const keptSince = this.trimmer.keptSince();
    // An age such as 400d was read a moment ago.
    if (since.getTime() > keptSince.getTime() - MINUTE) return [];
    return [
      `Records from before ${keptSince.toISOString().slice(0, 10)} are no longer kept, so backups, drills and restores of that time may be missing.`,
    ];
  }
}

/** A cluster's whole record goes with its last labels, as its catalog does. */
async function findClusters(
  database: Kysely<Tables>,
  selectors: readonly Selector[],
  name: string | undefined,
): Promise<ClusterRow[]> {
  const { rows } = await sql<ClusterRow>`
    SELECT c.*, least(since, (SELECT since FROM pgmuster.chronicle_spans WHERE cluster = c.cluster ORDER BY until LIMIT 1)) AS first_seen_at
      FROM pgmuster.chronicle_clusters c
     WHERE ${sql.join(
       selectors.map((selector) => hasLabels('labels', selector)),
       sql` AND `,
     )} ${name === undefined ? sql`` : sql`AND cluster = ${name}`}
     ORDER BY cluster`.execute(database);
  if (name === undefined || rows.length > 0) return rows;

  throw new PgmusterError('CLUSTER_NOT_FOUND', `there is no record of a cluster "${name}"`, {
    facts: { cluster: name },
    hint: 'A report on the whole fleet names every cluster of its period, also those that have left.',
  });
}

async function reportOn(
  database: Kysely<Tables>,
  clusters: readonly ClusterRow[],
  { since, until }: Period,
  now: Date,
): Promise<ClusterReportDto[]> {
  const isChosen = sql<boolean>`cluster = ANY (${clusters.map(({ cluster }) => cluster)})`;
  const isInPeriod = sql<boolean>`${isChosen} AND started_at >= ${since} AND started_at < ${until}`;
  const isListed = sql<boolean>`(mode <> 'archive' OR status IN ('ERROR', 'CORRUPT'))`;
  const ofBackups = database.selectFrom('chronicleBackups').where(isInPeriod);

  const backups = await byCluster(ofBackups.where(isListed).selectAll().orderBy('startedAt'));
  const runs = await byCluster(
    database.selectFrom('chronicleRuns').selectAll().where(isInPeriod).orderBy('startedAt'),
  );
  const spans = await byCluster(
    database
      .selectFrom('chronicleSpans')
      .selectAll()
      .where(isChosen)
      .where('until', '>', since)
      .where('since', '<', until),
  );
  const archives = await byCluster(
    ofBackups
      .where(sql<boolean>`NOT ${isListed}`)
      .select(['cluster', sql<number>`count(*)::int`.as('count')])
      .groupBy('cluster'),
  );

  return mapGently(clusters, ({ cluster: name, labels, firstSeenAt, ...last }) => ({
    name,
    labels,
    leftAt: last.until < now ? last.until.toISOString() : null,
    ...reportWork(
      backups.get(name) ?? [],
      runs.get(name) ?? [],
      archives.get(name)?.[0]?.count ?? 0,
    ),
    rpo: reportRpo([...(spans.get(name) ?? []), last], {
      since,
      until,
      firstSeenAt,
      lastSeenAt: last.until,
    }),
  }));
}

async function byCluster<Row extends { cluster: string }>(query: {
  limit(count: number): { execute(): Promise<Row[]> };
}): Promise<Map<string, Row[]>> {
  const rows = await query.limit(MAX_ROWS + 1).execute();
  if (rows.length <= MAX_ROWS) return Map.groupBy(rows, ({ cluster }) => cluster);

  throw new PgmusterError('INVALID_REQUEST', 'the report would be too long', {
    facts: { maxRows: MAX_ROWS },
    hint: 'Make several: give a later `since`, an earlier `until`, or a `selector`.',
  });
}
