#!/bin/sh
# The backup host of docker-compose.yml: joins the fleet once, with a cluster that it reaches only by
# its connection, and then runs the agent. A later start waits for neither the API nor that cluster.
set -eu
: "${AGENT:?}" "${CLUSTER:?}" "${CLUSTER_HOSTS:?}" "${BACKUP_ROOT:?}" "${RESTORE_ROOT:?}" "${PGMUSTER_HOME:?}"
file=$PGMUSTER_HOME/agent.yaml

if [ ! -e "$file" ]; then
  # An invitation is the command to run. That takes the role's password from PGPASSWORD into the file.
  until join=$(pgmuster fleet invite --agent "$AGENT" -l env=compose --expires-in 24h); do sleep 1; done
  until [ -e "$file" ]; do
    $join --config "$file" --remote --cluster-name "$CLUSTER" -h "$CLUSTER_HOSTS" -U pgmuster \
      --backup-root "$BACKUP_ROOT" --restore-root "$RESTORE_ROOT" || sleep 2
  done
fi

unset PGMUSTER_TOKEN PGPASSWORD
exec pgmuster agent --config "$file"
