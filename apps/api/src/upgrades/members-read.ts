import { sql, type Kysely } from 'kysely';

import { formatsReadBy, lackOf, type Needs, type Reads } from '#catalog/formats';
import { PgmusterError } from '#common/errors';

import type { Tables } from '../database/schema.js';

/** An agent that opens a cluster's repository, or will once it runs. */
export interface Reader {
  readonly name: string;
  /** Null when it has joined, and has never reported. */
  readonly version: string | null;
  /** Null when it has not said. */
  readonly reads: Reads | null;
}

/** Offline members count too, since they come back. */
export async function readersOf(database: Kysely<Tables>, cluster: string): Promise<Reader[]> {
  const { rows } = await sql<Reader>`
    SELECT a.name, a.version, a.reads FROM pgmuster.agents a
      JOIN pgmuster.clusters c ON c.agent = a.name AND c.name = ${cluster}
    UNION ALL
    SELECT e.name, NULL, NULL FROM pgmuster.enrolments e
     WHERE ${cluster} = ANY (e.clusters) AND NOT EXISTS (SELECT FROM pgmuster.agents a WHERE a.name = e.name)
    ORDER BY name`.execute(database);
  return rows;
}

/** For each of an agent's clusters, the formats that all its other members read. */
export async function formatsReadBeside(
  database: Kysely<Tables>,
  agent: string,
  clusters: readonly string[],
): Promise<Record<string, number[]>> {
  const formats = new Map<string, number[]>();
  for (const cluster of clusters) {
    const others = (await readersOf(database, cluster)).filter(({ name }) => name !== agent);
    formats.set(cluster, formatsReadBy(others.map(({ reads }) => reads)));
  }
  return Object.fromEntries(formats);
}

/** Refuses to give a cluster's repository what one of its members could not open. */
export function assertAllRead(cluster: string, readers: readonly Reader[], needs: Needs): void {
  const unable = readers.filter(({ reads }) => lackOf(reads, needs));
  if (unable.length === 0) return;

  const reasons = unable.map(({ name, version, reads }) =>
    version === null
      ? `the agent ${name} has joined, but has not yet said what it reads`
      : `the agent ${name}, of version ${version}, cannot read ${lackOf(reads, needs)}`,
  );
  throw new PgmusterError('CONFLICT', reasons.join('; '), {
    facts: { cluster, agents: unable.map(({ name }) => name).join(', ') },
    hint: `Nothing was changed. Upgrade pgmuster on each such host, and restart its agent. If one is gone for good, remove it from the fleet: DELETE /v1/agents/${unable[0]!.name}.`,
  });
}
