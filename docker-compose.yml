# The queue and the database of a production set-up, on this machine's loopback:
#
#   export REDIS_PASSWORD=... POSTGRES_PASSWORD=...
#   docker compose up -d
#   export PGMUSTER_QUEUE_URL=redis://:$REDIS_PASSWORD@127.0.0.1:6379
#   export PGMUSTER_DATABASE_URL=postgres://pgmuster:$POSTGRES_PASSWORD@127.0.0.1:5433/pgmuster
#   bin/pgmuster server
services:
  queue:
    image: redis:7
    command:
      - redis-server
      - --appendonly
      - 'yes'
      - --maxmemory-policy
      - noeviction
      - --requirepass
      - ${REDIS_PASSWORD:?set REDIS_PASSWORD}
    ports: ['127.0.0.1:6379:6379']
    volumes: ['queue:/data']
    restart: unless-stopped

  database:
    image: postgres:17
    environment:
      POSTGRES_USER: pgmuster
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}
    ports: ['127.0.0.1:5433:5432']
    volumes: ['database:/var/lib/postgresql/data']
    restart: unless-stopped

volumes:
  queue:
  database:
