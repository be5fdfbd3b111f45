#!/bin/sh
# A database host of docker-compose.yml: makes a cluster and its repository once, then runs both the
# server and the agent. The agent may stop and start that server, so neither is the other's child.
set -eu
: "${AGENT:?}" "${CLUSTER:?}" "${PGDATA:?}" "${BACKUP_PATH:?}" "${RESTORE_ROOT:?}" "${PGMUSTER_HOME:?}"

if [ ! -e "$BACKUP_PATH/repository.json" ]; then
  [ -e "$PGDATA/PG_VERSION" ] || initdb --data-checksums --auth=peer
  pgmuster init --quiet >>"$PGDATA/postgresql.conf"
fi

until key=$(pgmuster fleet server-key); do sleep 1; done
cat >"$PGMUSTER_HOME/agent.yaml" <<EOF
name: $AGENT
serverKey: $key
restoreRoots: [$RESTORE_ROOT]
clusters:
  $CLUSTER:
    backupPath: $BACKUP_PATH
    pgdata: $PGDATA
    dbname: postgres
    labels: { env: compose }
EOF
unset PGMUSTER_TOKEN

# A new container has none of the last one's processes. A half-restored directory does not start.
rm -f "$PGDATA/postmaster.pid"
pg_ctl start --wait --log "$PGMUSTER_HOME/server.log" || true

pgmuster agent --config "$PGMUSTER_HOME/agent.yaml" &
agent=$!
trap 'kill "$agent" 2>/dev/null; wait "$agent" || true' TERM INT
wait "$agent" || true
pg_ctl stop --mode fast
