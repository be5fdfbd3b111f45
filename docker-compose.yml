# A small fleet: Redis, the API, two database hosts with their agents, and a stock PostgreSQL that a
# backup host protects. See docs/installing.md.
x-host: &host
  build: .
  init: true
  command: [database-host.sh]
  depends_on: [api]
  restart: unless-stopped
  stop_grace_period: 1m

x-host-settings: &host-settings
  PGMUSTER_QUEUE_URL: redis://:${REDIS_PASSWORD:?set REDIS_PASSWORD}@queue:6379
  PGMUSTER_URL: http://api:7432
  # Only to fetch the server's key. A real host has that key in its agent file, and no token.
  PGMUSTER_TOKEN: ${PGMUSTER_TOKEN:?set PGMUSTER_TOKEN}
  BACKUP_PATH: /backups/repository
  RESTORE_ROOT: /restores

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
    volumes: ['queue:/data']
    restart: unless-stopped

  api:
    build: .
    init: true
    environment:
      PGMUSTER_HOST: 0.0.0.0
      PGMUSTER_QUEUE_URL: redis://:${REDIS_PASSWORD:?set REDIS_PASSWORD}@queue:6379
      PGMUSTER_ADMIN_TOKEN: ${PGMUSTER_TOKEN:?set PGMUSTER_TOKEN}
    ports: ['127.0.0.1:7432:7432']
    volumes: ['api:/var/lib/pgmuster']
    depends_on: [queue]
    restart: unless-stopped

  db-1:
    <<: *host
    hostname: db-1
    environment: { <<: *host-settings, AGENT: db-1, CLUSTER: orders }
    volumes: ['data-1:/var/lib/postgresql/data', 'backups-1:/backups', 'state-1:/var/lib/pgmuster']

  db-2:
    <<: *host
    hostname: db-2
    environment: { <<: *host-settings, AGENT: db-2, CLUSTER: billing }
    volumes: ['data-2:/var/lib/postgresql/data', 'backups-2:/backups', 'state-2:/var/lib/pgmuster']

  # Nothing of pgmuster is in here. The script only lets the backup host in.
  shop-db:
    image: postgres:17
    environment:
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}
      POSTGRES_INITDB_ARGS: --data-checksums
      BACKUP_PASSWORD: ${BACKUP_PASSWORD:?set BACKUP_PASSWORD}
    volumes:
      - shop-data:/var/lib/postgresql/data
      - ./deploy/backup-role.sh:/docker-entrypoint-initdb.d/backup-role.sh:ro
    restart: unless-stopped

  backup-1:
    <<: *host
    hostname: backup-1
    command: [backup-host.sh]
    depends_on: [api, shop-db]
    environment:
      PGMUSTER_URL: http://api:7432
      # Only to make its own invitation. A real host is given one, and no token.
      PGMUSTER_TOKEN: ${PGMUSTER_TOKEN:?set PGMUSTER_TOKEN}
      PGPASSWORD: ${BACKUP_PASSWORD:?set BACKUP_PASSWORD}
      AGENT: backup-1
      CLUSTER: shop
      CLUSTER_HOSTS: shop-db
      BACKUP_ROOT: /backups
      RESTORE_ROOT: /restores
    volumes: ['backups-3:/backups', 'state-3:/var/lib/pgmuster']

volumes:
  queue:
  api:
  data-1:
  data-2:
  shop-data:
  backups-1:
  backups-2:
  backups-3:
  state-1:
  state-2:
  state-3:
