#!/bin/sh
# For /docker-entrypoint-initdb.d of the stock postgres image, which runs it once, on a new cluster.
# It lets a backup host in, as a role that can only replicate. psql reads the password itself, so
# that it is on no command line.
set -e
: "${BACKUP_PASSWORD:?}"

psql --no-psqlrc --set ON_ERROR_STOP=1 --username "${POSTGRES_USER:-postgres}" --dbname postgres <<'SQL'
\getenv password BACKUP_PASSWORD
CREATE ROLE pgmuster LOGIN REPLICATION PASSWORD :'password';
-- While the backup host is away, its slot keeps WAL. This keeps that from filling the volume.
ALTER SYSTEM SET max_slot_wal_keep_size = '10GB';
SQL

# The image's own line is for the database "all", which does not match a replication connection.
echo 'host replication pgmuster all scram-sha-256' >>"$PGDATA/pg_hba.conf"
