import { sql, type Migration } from 'kysely';

function migration(statements: string): Migration {
  return {
    async up(db) {
      await sql.raw(statements).execute(db);
    },
  };
}

/** Applied in the order of their names. One that has been released never changes. */
export const MIGRATIONS: Record<string, Migration> = {
  '0001-first-tables': migration(`
    CREATE TABLE pgmuster.tokens (
      hash text PRIMARY KEY,
      name text NOT NULL UNIQUE,
      created_at timestamptz NOT NULL DEFAULT now()
    );
    CREATE TABLE pgmuster.secrets (name text PRIMARY KEY, value text NOT NULL);

    CREATE TABLE pgmuster.agents (
      name text COLLATE "C" PRIMARY KEY,
      host text NOT NULL,
      version text NOT NULL,
      last_seen_at timestamptz NOT NULL
    );
    CREATE TABLE pgmuster.clusters (
      name text COLLATE "C",
      agent text COLLATE "C" REFERENCES pgmuster.agents ON DELETE CASCADE,
      pgdata text NOT NULL,
      labels json NOT NULL,
      problem json NOT NULL,
      PRIMARY KEY (name, agent)
    );
    CREATE INDEX ON pgmuster.clusters (agent);

    CREATE TABLE pgmuster.backups (
      cluster text COLLATE "C",
      id text COLLATE "C",
      summary json NOT NULL,
      PRIMARY KEY (cluster, id)
    );

    CREATE TABLE pgmuster.workflows (
      id uuid PRIMARY KEY,
      sequence bigint GENERATED ALWAYS AS IDENTITY UNIQUE,
      kind text NOT NULL,
      cluster text NOT NULL,
      agent text NOT NULL,
      request json NOT NULL,
      idempotency_key text UNIQUE,
      graph json NOT NULL,
      enqueued boolean NOT NULL DEFAULT false,
      state text NOT NULL,
      steps json NOT NULL,
      created_at timestamptz NOT NULL DEFAULT now(),
      checked_at timestamptz NOT NULL DEFAULT now(),
      finished_at timestamptz
    );
    CREATE INDEX ON pgmuster.workflows (cluster, sequence);
    CREATE INDEX ON pgmuster.workflows (checked_at) WHERE finished_at IS NULL;
  `),

  '0002-archiver-and-windows': migration(`
    ALTER TABLE pgmuster.clusters ADD archiver json NOT NULL DEFAULT 'null';
    CREATE TABLE pgmuster.windows (cluster text COLLATE "C" PRIMARY KEY, timelines json NOT NULL);
  `),
};
