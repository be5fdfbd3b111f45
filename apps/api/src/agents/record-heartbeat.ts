import { sql, type Kysely } from 'kysely';

import { SECOND } from '#common/units';
import type { Heartbeat } from '#workflows/reports';

import type { Tables } from '../database/schema.js';
import { onlineSince, type Standing } from './agents.service.js';

/**
 * An agent joins the fleet by its first heartbeat, and each one says which clusters it has. Returns
 * those whose whole catalog is wanted from it: the API lacks it as the agent last sent it, or has it
 * from an agent that no longer speaks for the cluster.
 */
export async function recordHeartbeat(
  database: Kysely<Tables>,
  { agent, host, version, clock, reads, clusters }: Heartbeat,
  { sentAt, refusedClusters }: Standing,
): Promise<string[]> {
  const now = new Date();
  // A heartbeat that has waited in the queue makes a clock seem behind, and never ahead.
  const clockAhead = clock === undefined ? null : (clock - now.getTime()) / SECOND;

  type Told = Heartbeat['clusters'][number];
  const column = <T>(valueOf: (cluster: Told) => T): T[] => clusters.map(valueOf);
  const json = (key: keyof Told): string[] =>
    column((cluster) => JSON.stringify(cluster[key] ?? null));
  // An agent up to 0.2.0 gives no age. That is a reason of its own, so its catalog is taken as fresh.
  const seenAt = ({ catalogAgeSeconds: age = 0 }: Told): Date | null =>
    age === null ? null : new Date(now.getTime() - age * SECOND);

  const { rows } = await sql<{ name: string }>`
    WITH seen AS (
      INSERT INTO pgmuster.agents (name, host, version, last_seen_at, signed, refused_clusters, sent_at, clock_ahead, reads)
      VALUES (${agent}, ${host}, ${version}, ${now}, ${sentAt !== null}, ${refusedClusters}, ${sentAt}, ${clockAhead}, ${reads ? JSON.stringify(reads) : null}::json)
      ON CONFLICT (name) DO UPDATE SET (host, version, last_seen_at, signed, refused_clusters, sent_at, clock_ahead, reads) =
        (excluded.host, excluded.version, excluded.last_seen_at, excluded.signed, excluded.refused_clusters, excluded.sent_at, excluded.clock_ahead, excluded.reads)
    ), told AS (
      SELECT t.*, t.digest = r.digest AS is_known, r.is_listed FROM unnest(
        ${column(({ name }) => name)}::text[], ${column(({ pgdata }) => pgdata)}::text[],
        ${column(({ role }) => role)}::text[], ${column(({ timeline }) => timeline)}::bigint[],
        ${json('labels')}::jsonb[], ${json('problem')}::json[], ${json('archiver')}::json[],
        ${json('standby')}::json[], ${json('patroni')}::json[], ${json('copies')}::json[], ${json('copySite')}::json[], ${json('mirrors')}::json[],
        ${json('keptShortage')}::json[], ${json('directories')}::json[], ${json('remote')}::json[], ${json('server')}::json[],
        ${column(({ storedBytes }) => storedBytes ?? null)}::float8[], ${column(seenAt)}::timestamptz[],
        ${column(({ digest, problem }) => (problem ? null : digest))}::text[]
      ) AS t (name, pgdata, role, timeline, labels, problem, archiver, standby, patroni, copies, copy_site, mirrors, kept_shortage, directories, remote, server, stored_bytes, seen_at, digest)
      LEFT JOIN pgmuster.reported r ON r.agent = ${agent} AND r.cluster = t.name
    ), dropped AS (
      DELETE FROM pgmuster.clusters WHERE agent = ${agent} AND name NOT IN (SELECT name FROM told)
    ), stored AS (
      INSERT INTO pgmuster.clusters AS old
        (name, agent, pgdata, role, timeline, labels, given_labels, problem, archiver, standby, patroni, copies, copy_site, mirrors, kept_shortage, directories, remote, server, stored_bytes, catalog_seen_at)
      SELECT name, ${agent}, pgdata, role, timeline, pgmuster.labels_of(name, labels), labels, problem, archiver, standby, patroni, copies, copy_site, mirrors, kept_shortage, directories, remote, server, stored_bytes,
             CASE WHEN is_known THEN seen_at END FROM told
      ON CONFLICT (name, agent) DO UPDATE SET
        (pgdata, role, timeline, labels, given_labels, problem, archiver, standby, patroni, copies, copy_site, mirrors, kept_shortage, directories, remote, server, stored_bytes) =
        (excluded.pgdata, excluded.role, excluded.timeline, pgmuster.labels_of(excluded.name, excluded.given_labels), excluded.given_labels,
         excluded.problem, excluded.archiver, excluded.standby,
         excluded.patroni, excluded.copies, excluded.copy_site, excluded.mirrors, excluded.kept_shortage, excluded.directories, excluded.remote, excluded.server, excluded.stored_bytes),
        catalog_seen_at = coalesce(excluded.catalog_seen_at, old.catalog_seen_at)
    )
    SELECT told.name FROM told
      LEFT JOIN pgmuster.catalogs k ON k.cluster = told.name
      LEFT JOIN pgmuster.clusters speaker ON speaker.name = told.name AND speaker.agent = k.agent
      LEFT JOIN pgmuster.agents a ON a.name = speaker.agent,
      LATERAL (SELECT a.last_seen_at > ${onlineSince()} AND speaker.problem::text = 'null' AS is_able) s
     WHERE told.digest IS NOT NULL AND (
             is_known IS NOT TRUE
          OR k.agent IS DISTINCT FROM ${agent} AND (
               speaker.agent IS NULL
            OR is_listed AND NOT is_able
            OR told.role = 'primary' AND NOT (is_able AND speaker.role = 'primary')))`.execute(
    database,
  );
  return rows.map(({ name }) => name);
}
