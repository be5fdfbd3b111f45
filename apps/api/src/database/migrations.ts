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
  '0001-tables': migration(`
    CREATE TABLE pgmuster.secrets (name text PRIMARY KEY, value text NOT NULL);
    CREATE TABLE pgmuster.tokens (
      hash text PRIMARY KEY,
      name text COLLATE "C" NOT NULL UNIQUE,
      role text NOT NULL,
      selector jsonb NOT NULL,
      created_at timestamptz NOT NULL DEFAULT now(),
      revoked_at timestamptz
    );
    CREATE TABLE pgmuster.sessions (
      hash text PRIMARY KEY,
      token_hash text NOT NULL,
      expires_at timestamptz NOT NULL
    );
    CREATE TABLE pgmuster.audit (
      sequence bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
      at timestamptz NOT NULL DEFAULT now(),
      actor text NOT NULL,
      address text NOT NULL,
      method text NOT NULL,
      path text NOT NULL,
      body json NOT NULL,
      status integer
    );

    CREATE TABLE pgmuster.agents (
      name text COLLATE "C" PRIMARY KEY,
      host text NOT NULL,
      version text NOT NULL,
      last_seen_at timestamptz NOT NULL
    );
    CREATE TABLE pgmuster.clusters (
      name text COLLATE "C",
      agent text COLLATE "C" REFERENCES pgmuster.agents ON DELETE CASCADE,
      pgdata text,
      role text NOT NULL,
      timeline bigint,
      labels jsonb NOT NULL,
      problem json NOT NULL,
      archiver json NOT NULL,
      PRIMARY KEY (name, agent)
    );
    CREATE INDEX ON pgmuster.clusters (agent);

    CREATE TABLE pgmuster.reported (
      agent text COLLATE "C",
      cluster text COLLATE "C",
      digest text,
      PRIMARY KEY (agent, cluster)
    );
    CREATE TABLE pgmuster.catalogs (
      cluster text COLLATE "C" PRIMARY KEY,
      timelines json NOT NULL,
      last_backup json,
      stored_bytes float8 NOT NULL,
      corrupt integer NOT NULL
    );
    CREATE TABLE pgmuster.backups (
      cluster text COLLATE "C",
      id text COLLATE "C",
      mode text NOT NULL,
      status text NOT NULL,
      stored_bytes float8 NOT NULL,
      summary json NOT NULL,
      PRIMARY KEY (cluster, id)
    );

    CREATE TABLE pgmuster.workflows (
      id uuid PRIMARY KEY,
      sequence bigint GENERATED ALWAYS AS IDENTITY UNIQUE,
      parent_id uuid REFERENCES pgmuster.workflows ON DELETE CASCADE,
      kind text NOT NULL,
      task text,
      cluster text COLLATE "C",
      agent text COLLATE "C",
      labels jsonb NOT NULL,
      started_by text NOT NULL,
      request json NOT NULL,
      idempotency_key text UNIQUE,
      graph json NOT NULL,
      run integer NOT NULL DEFAULT 1,
      revision integer NOT NULL DEFAULT 1,
      limited boolean NOT NULL,
      admitted boolean NOT NULL,
      enqueued boolean NOT NULL DEFAULT false,
      stop json,
      state text NOT NULL,
      outcome text,
      steps json NOT NULL,
      created_at timestamptz NOT NULL DEFAULT clock_timestamp(),
      checked_at timestamptz NOT NULL DEFAULT now(),
      finished_at timestamptz
    );
    CREATE INDEX ON pgmuster.workflows (cluster, kind, (task = 'archive'), sequence);
    CREATE INDEX ON pgmuster.workflows (parent_id) WHERE parent_id IS NOT NULL;
    CREATE INDEX ON pgmuster.workflows (finished_at);
    CREATE TABLE pgmuster.workflow_logs (
      sequence bigint GENERATED ALWAYS AS IDENTITY,
      workflow_id uuid REFERENCES pgmuster.workflows ON DELETE CASCADE,
      line json NOT NULL,
      PRIMARY KEY (workflow_id, sequence)
    );

    CREATE TABLE pgmuster.limits (
      is_only boolean PRIMARY KEY DEFAULT true CHECK (is_only),
      fleet integer,
      per_host integer
    );
    INSERT INTO pgmuster.limits DEFAULT VALUES;
    CREATE TABLE pgmuster.policies (name text COLLATE "C" PRIMARY KEY, spec json NOT NULL);
    CREATE TABLE pgmuster.schedules (
      policy text COLLATE "C" REFERENCES pgmuster.policies ON DELETE CASCADE,
      task text,
      cron text NOT NULL,
      timezone text NOT NULL,
      fired_at timestamptz NOT NULL,
      PRIMARY KEY (policy, task)
    );
    CREATE TABLE pgmuster.due_runs (
      cluster text COLLATE "C",
      task text,
      policy text COLLATE "C" NOT NULL,
      tick timestamptz NOT NULL,
      not_before timestamptz NOT NULL,
      PRIMARY KEY (cluster, task),
      FOREIGN KEY (policy, task) REFERENCES pgmuster.schedules ON DELETE CASCADE
    );

    CREATE TABLE pgmuster.alerts (cluster text COLLATE "C" PRIMARY KEY, codes text NOT NULL);
    CREATE TABLE pgmuster.webhooks (
      name text COLLATE "C" PRIMARY KEY,
      url text NOT NULL,
      format text NOT NULL,
      secret text NOT NULL,
      last_error text
    );
    CREATE TABLE pgmuster.deliveries (
      sequence bigint GENERATED ALWAYS AS IDENTITY,
      webhook text COLLATE "C" REFERENCES pgmuster.webhooks ON DELETE CASCADE,
      id uuid NOT NULL DEFAULT gen_random_uuid(),
      event json NOT NULL,
      attempts integer NOT NULL DEFAULT 0,
      created_at timestamptz NOT NULL DEFAULT now(),
      next_at timestamptz NOT NULL DEFAULT now(),
      PRIMARY KEY (webhook, sequence)
    );
  `),

  '0002-members': migration(`
    ALTER TABLE pgmuster.clusters ADD standby json, ADD patroni json;
    ALTER TABLE pgmuster.workflows ADD posting json;
    ALTER TABLE pgmuster.agents
      ADD signed boolean NOT NULL DEFAULT false,
      ADD refused_clusters text[] NOT NULL DEFAULT '{}',
      ADD sent_at float8;

    CREATE TABLE pgmuster.enrolments (
      name text COLLATE "C" PRIMARY KEY,
      public_key text NOT NULL,
      labels jsonb NOT NULL,
      clusters text[] NOT NULL,
      has_queue_user boolean NOT NULL
    );
    CREATE INDEX ON pgmuster.enrolments USING gin (clusters);
    CREATE TABLE pgmuster.invites (
      hash text PRIMARY KEY,
      created_by text NOT NULL,
      agent text,
      cluster text,
      labels jsonb NOT NULL,
      expires_at timestamptz NOT NULL,
      used_by text COLLATE "C" REFERENCES pgmuster.enrolments ON DELETE CASCADE
    );
  `),

  '0003-copies': migration(`ALTER TABLE pgmuster.clusters ADD copies json;`),

  '0004-mirrors': migration(`ALTER TABLE pgmuster.clusters ADD mirrors json;`),

  '0005-audit-age': migration(`CREATE INDEX ON pgmuster.audit (at);`),

  '0006-kept-shortage': migration(`ALTER TABLE pgmuster.clusters ADD kept_shortage json;`),

  '0007-evidence': migration(`
    ALTER TABLE pgmuster.agents ADD clock_ahead float8;
    ALTER TABLE pgmuster.clusters ADD server json, ADD catalog_seen_at timestamptz, ADD stored_bytes float8;
    ALTER TABLE pgmuster.reported ADD is_listed boolean NOT NULL DEFAULT true, ADD at timestamptz NOT NULL DEFAULT now();
    ALTER TABLE pgmuster.catalogs ADD agent text COLLATE "C", ADD findings json;
    CREATE TABLE pgmuster.repositories (
      cluster text COLLATE "C" PRIMARY KEY,
      first_seen_at timestamptz NOT NULL DEFAULT now(),
      replaced_at timestamptz
    );
    ALTER TABLE pgmuster.schedules ADD created_at timestamptz NOT NULL DEFAULT now();
    ALTER TABLE pgmuster.alerts ADD labels jsonb NOT NULL DEFAULT '{}';
    ALTER TABLE pgmuster.deliveries ADD is_parked boolean NOT NULL DEFAULT false;
    CREATE INDEX ON pgmuster.workflows (cluster, (request->>'mirror'), sequence) WHERE kind = 'drill';
  `),

  '0008-self-backup': migration(`
    CREATE TABLE pgmuster.self_backup (
      is_only boolean PRIMARY KEY DEFAULT true CHECK (is_only),
      server_id uuid NOT NULL DEFAULT gen_random_uuid(),
      predecessors text[] NOT NULL DEFAULT '{}',
      recovered_at timestamptz,
      address text,
      copy_number integer NOT NULL DEFAULT 0,
      copy_id text,
      attempts text[] NOT NULL DEFAULT '{}',
      digest text,
      saved_at timestamptz,
      checked_at timestamptz,
      error json
    );
    INSERT INTO pgmuster.self_backup DEFAULT VALUES;

    -- It has no unique key on the part, so that no writer of history ever waits for another.
    CREATE TABLE pgmuster.unsaved_parts (
      id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
      table_name text NOT NULL,
      part bigint NOT NULL
    );
    CREATE FUNCTION pgmuster.part_size() RETURNS bigint LANGUAGE sql IMMUTABLE AS 'SELECT 2000::bigint';
    CREATE FUNCTION pgmuster.note_changes() RETURNS trigger LANGUAGE plpgsql AS $$
    BEGIN
      INSERT INTO pgmuster.unsaved_parts (table_name, part)
      SELECT DISTINCT TG_TABLE_NAME, sequence / pgmuster.part_size() FROM changed;
      RETURN NULL;
    END $$;
    CREATE PROCEDURE pgmuster.track_changes(history regclass) LANGUAGE plpgsql AS $$
    DECLARE
      event text;
    BEGIN
      FOREACH event IN ARRAY ARRAY['insert', 'update', 'delete'] LOOP
        EXECUTE format(
          'CREATE TRIGGER note_%1$s AFTER %1$s ON %2$s REFERENCING %3$s TABLE AS changed
             FOR EACH STATEMENT EXECUTE FUNCTION pgmuster.note_changes()',
          event, history, CASE event WHEN 'delete' THEN 'OLD' ELSE 'NEW' END);
      END LOOP;
    END $$;
    CALL pgmuster.track_changes('pgmuster.audit');
    CALL pgmuster.track_changes('pgmuster.workflows');
    CALL pgmuster.track_changes('pgmuster.workflow_logs');
    CREATE INDEX ON pgmuster.workflow_logs (sequence);
    ALTER TABLE pgmuster.backups ADD sequence bigint GENERATED ALWAYS AS IDENTITY UNIQUE;
    CALL pgmuster.track_changes('pgmuster.backups');
  `),

  '0009-directories': migration(`ALTER TABLE pgmuster.clusters ADD directories json;`),

  '0010-day-two': migration(`
    CREATE TABLE pgmuster.retirements (
      cluster text COLLATE "C" PRIMARY KEY,
      retired_at timestamptz NOT NULL DEFAULT now(),
      retired_by text NOT NULL,
      note text NOT NULL
    );

    CREATE TABLE pgmuster.label_changes (cluster text COLLATE "C" PRIMARY KEY, changes jsonb NOT NULL);
    ALTER TABLE pgmuster.clusters ADD given_labels jsonb NOT NULL DEFAULT '{}';
    UPDATE pgmuster.clusters SET given_labels = labels;
    -- Being volatile, it sees a change that was committed while its caller waited for the cluster's row.
    CREATE FUNCTION pgmuster.labels_of(of_cluster text, given jsonb) RETURNS jsonb LANGUAGE plpgsql VOLATILE AS $$
    BEGIN
      RETURN jsonb_strip_nulls(given || coalesce(
        (SELECT changes FROM pgmuster.label_changes WHERE cluster = of_cluster COLLATE "C"), '{}'));
    END $$;

    ALTER TABLE pgmuster.invites ADD id uuid NOT NULL UNIQUE DEFAULT gen_random_uuid(), ADD used_at timestamptz;
    UPDATE pgmuster.invites SET used_at = 'epoch' WHERE used_by IS NOT NULL;
  `),

  '0011-alerts-and-sign-on': migration(`
    ALTER TABLE pgmuster.webhooks
      ADD selector jsonb NOT NULL DEFAULT '{}',
      ADD open_alerts text[] NOT NULL DEFAULT '{}';
    UPDATE pgmuster.webhooks SET open_alerts = ARRAY (SELECT cluster FROM pgmuster.alerts WHERE codes <> '');
    ALTER TABLE pgmuster.deliveries ADD error text;
    CREATE TABLE pgmuster.past_deliveries (
      webhook text COLLATE "C" REFERENCES pgmuster.webhooks ON DELETE CASCADE,
      sequence bigint DEFAULT nextval(pg_get_serial_sequence('pgmuster.deliveries', 'sequence')),
      id uuid NOT NULL,
      event json NOT NULL,
      attempts integer NOT NULL,
      error text,
      state text NOT NULL,
      ended_at timestamptz NOT NULL DEFAULT now(),
      PRIMARY KEY (webhook, sequence)
    );

    ALTER TABLE pgmuster.sessions ALTER token_hash DROP NOT NULL, ADD person json, ADD chosen_group text;
    CREATE TABLE pgmuster.groups (
      name text COLLATE "C" PRIMARY KEY,
      role text NOT NULL,
      selector jsonb NOT NULL
    );
  `),

  '0012-chronicle': migration(`
    ALTER TABLE pgmuster.workflows
      ADD idle_seconds float8 DEFAULT 0, ADD retried_at timestamptz, ADD chronicled_run integer NOT NULL DEFAULT 0;
    UPDATE pgmuster.workflows SET idle_seconds = NULL WHERE run > 1;
    CREATE INDEX ON pgmuster.workflows (created_at);
    CREATE INDEX ON pgmuster.workflows (sequence)
     WHERE chronicled_run < run AND (kind IN ('drill', 'restore', 'rescue') OR kind = 'backup' AND state = 'failed');

    CREATE TABLE pgmuster.chronicle_clusters (
      cluster text COLLATE "C" PRIMARY KEY,
      labels jsonb NOT NULL,
      state text NOT NULL,
      rpo text,
      reason text,
      worst_seconds float8,
      since timestamptz NOT NULL,
      until timestamptz NOT NULL
    );
    CREATE TABLE pgmuster.chronicle_spans (
      sequence bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
      cluster text COLLATE "C" NOT NULL,
      state text NOT NULL,
      rpo text,
      reason text,
      worst_seconds float8,
      since timestamptz NOT NULL,
      until timestamptz NOT NULL
    );
    CREATE INDEX ON pgmuster.chronicle_spans (cluster, until);
    CREATE TABLE pgmuster.chronicle_backups (
      sequence bigint GENERATED ALWAYS AS IDENTITY UNIQUE,
      cluster text COLLATE "C",
      id text COLLATE "C",
      mode text NOT NULL,
      status text NOT NULL,
      started_at timestamptz NOT NULL,
      ended_at timestamptz,
      stored_bytes float8 NOT NULL,
      problem text,
      is_deleted boolean NOT NULL,
      PRIMARY KEY (cluster, id)
    );
    CREATE INDEX ON pgmuster.chronicle_backups (started_at);
    CREATE TABLE pgmuster.chronicle_runs (
      sequence bigint GENERATED ALWAYS AS IDENTITY UNIQUE,
      workflow_id uuid,
      run integer,
      cluster text COLLATE "C" NOT NULL,
      kind text NOT NULL,
      title text NOT NULL,
      state text NOT NULL,
      started_by text NOT NULL,
      agent text,
      started_at timestamptz NOT NULL,
      finished_at timestamptz NOT NULL,
      subject text,
      backup_id text,
      recovery_seconds float8,
      problem text,
      PRIMARY KEY (workflow_id, run)
    );
    CREATE INDEX ON pgmuster.chronicle_runs (started_at);
    CREATE TABLE pgmuster.chronicle_usage (
      sequence bigint GENERATED ALWAYS AS IDENTITY UNIQUE,
      cluster text COLLATE "C",
      mirror text COLLATE "C",
      day text COLLATE "C",
      measured_at timestamptz NOT NULL,
      backup_bytes float8 NOT NULL,
      wal_bytes float8 NOT NULL,
      other_bytes float8 NOT NULL,
      PRIMARY KEY (cluster, mirror, day)
    );
    CALL pgmuster.track_changes('pgmuster.chronicle_spans');
    CALL pgmuster.track_changes('pgmuster.chronicle_backups');
    CALL pgmuster.track_changes('pgmuster.chronicle_runs');
    CALL pgmuster.track_changes('pgmuster.chronicle_usage');

    -- What the API already knows goes in, also of clusters that have left. Nothing is known of their RPO.
    INSERT INTO pgmuster.chronicle_clusters (cluster, labels, state, since, until)
    SELECT DISTINCT ON (cluster) cluster, labels, 'unknown', created_at, created_at
      FROM pgmuster.workflows WHERE cluster IS NOT NULL ORDER BY cluster, sequence DESC;
    INSERT INTO pgmuster.chronicle_backups (cluster, id, mode, status, started_at, ended_at, stored_bytes, problem, is_deleted)
    SELECT cluster, id, mode, status, (summary->>'startedAt')::timestamptz, (summary->>'endedAt')::timestamptz,
           stored_bytes, summary->>'problem', status IN ('DELETING', 'DELETED')
      FROM pgmuster.backups ORDER BY id;
  `),

  '0013-copy-site': migration(`
    ALTER TABLE pgmuster.clusters ADD copy_site json;
    CREATE INDEX ON pgmuster.workflows (cluster, sequence) WHERE kind = 'refresh-copy';
  `),

  '0014-reverts': migration(`
    DROP INDEX pgmuster.workflows_sequence_idx;
    CREATE INDEX ON pgmuster.workflows (sequence)
     WHERE chronicled_run < run AND (kind IN ('drill', 'restore', 'rescue', 'revert') OR kind = 'backup' AND state = 'failed');
  `),

  '0015-remote': migration(`
    ALTER TABLE pgmuster.clusters ADD remote json;
  `),

  '0016-agent-reads': migration(`ALTER TABLE pgmuster.agents ADD reads json;`),
};
