export const HELP = `pgmuster backs PostgreSQL clusters up and restores them to any point in time.

Usage:
  pgmuster init                      make a repository for a cluster
  pgmuster backup -b MODE            take a full, incremental or archive backup
  pgmuster validate [DATE]           read new backups back and mark them OK or CORRUPT
  pgmuster show [detail] [DATE]      list backups; a DATE to the second shows one
  pgmuster show windows              list what can be restored on each timeline
  pgmuster restore                   rebuild the data directory, ready to recover
  pgmuster delete DATE               delete what no recovery after DATE needs
  pgmuster expire                    delete what the --keep-* limits no longer keep
  pgmuster pin DATE, unpin DATE      keep a backup whatever the limits say, or stop doing so
  pgmuster combine [DATE]            make a full backup from a chain, without the database
  pgmuster purge                     forget deleted backups
  pgmuster import OLD_CATALOG        convert a pg_rman catalog into the repository
  pgmuster extract-logs DIR [DATE]   write stored server logs into a directory
  pgmuster controldata [PGDATA]      print a cluster's control file
  pgmuster walsummary FILE...        print WAL summaries, as pg_walsummary does
  pgmuster passphrase                change the passphrase of an encrypted repository
  pgmuster check                     try the set-up, and say how to mend it
  pgmuster drill                     restore into scratch space, start, check and clean up
  pgmuster archive-push PATH         store a WAL file, as archive_command
  pgmuster archive-get NAME PATH     fetch a WAL file, as restore_command
  pgmuster server                    run the API
  pgmuster agent --config FILE       run an agent on a database host

Through the API (PGMUSTER_URL or --url, and PGMUSTER_TOKEN or --token-file):
  pgmuster fleet status [CLUSTER] [-l env=prod]
  pgmuster fleet apply FILE [--prune] [--dry-run]
  pgmuster fleet backup CLUSTER|-l env=prod|--all -b MODE
  pgmuster fleet restore CLUSTER [--agent NAME] [-D DIR] [--start] [--confirm CLUSTER] [--dry-run]
  pgmuster fleet drill|validate|combine CLUSTER
  pgmuster fleet workflows [CLUSTER]
  pgmuster fleet watch|cancel|retry ID
  pgmuster fleet server-key
  pgmuster fleet tokens [create NAME --role ROLE [-l env=prod] | revoke NAME]
      --detach                       print the workflow's id, and do not follow it

Common options:
  -B, --backup-path=PATH             the repository: a directory, or s3://BUCKET/PREFIX
      --passphrase-file=PATH         of an encrypted one (or set PGMUSTER_PASSPHRASE)
  -D, --pgdata=PATH                  the data directory
  -A, --arclog-path=PATH             where archive_command copies WAL to
  -S, --srvlog-path=PATH             the server's log directory
  -G, --pgconf-path=PATH             the directory of postgresql.conf
  -j, --jobs=N                       worker threads (default: the cores, at most 4)
      --max-rate=RATE                limit reads and uploads, such as 50M a second
  -c, --check, -n, --dry-run         print the plan and change nothing
      --json                         print the result as JSON
  -P, --progress                     show progress, rate and time left
  -v, --verbose                      say more
  -q, --quiet                        only warnings and errors
  -!, --debug                        add details for a bug report
  -V, --version                      print the version
  -?, --help                         print this

Connection options (libpq's PG* variables apply too):
  -h, --host=HOST   -p, --port=PORT   -U, --username=NAME   -d, --dbname=NAME
  -w, --no-password                  never ask for a password
  -W, --password                     ask for a password at once

Backup options:
  -b, --backup-mode=MODE             full, incremental or archive
  -s, --with-serverlog               store the server logs too
  -C, --smooth-checkpoint            spread the starting checkpoint out
  -F, --full-backup-on-error         take a full backup when there is no parent
  -Z, --compress-data                compress (the default)
      --compress=zstd|none
      --rescan                       read files that look unchanged too
      --archive-timeout=SECONDS      wait for a stuck archiver (default: 10)
      --keep-data-generations=N      keep N validated full backups and all after them
      --keep-data-days=N             keep the last N days restorable
      --keep-daily=N                 keep a full backup of each of N days
      --keep-weekly=N, --keep-monthly=N, --keep-yearly=N
      --keep-wal-days=N              before that, keep only each backup's own WAL
      --keep-arclog-files=N          prune the archive directory to N segments
      --keep-arclog-days=N           ... or to N days
      --keep-srvlog-files=N          with -s, prune the log directory to N files
      --keep-srvlog-days=N           ... or to N days
      --standby-host=HOST            the standby that runs on the data directory
      --standby-port=PORT
      --standby-timeout=SECONDS      wait for a stalled standby (default: 300)

Restore options:
      --recovery-target-time=TIME    such as "2026-03-04 15:30:00+01"
      --recovery-target-xid=XID
      --recovery-target-lsn=LSN
      --recovery-target-name=NAME    a point made by pg_create_restore_point()
      --recovery-target=immediate    the end of the backup
      --recovery-target-inclusive=true|false
      --recovery-target-timeline=N|latest
      --recovery-target-action=pause|promote|shutdown
      --from-backup=DATE|ID          start from this backup
  -T, --tablespace-mapping=OLD=NEW   put a tablespace elsewhere (repeatable)
      --delta                        write only the pages that differ
      --hard-copy                    copy the WAL into the archive directory, and use cp
      --standby                      make a standby
      --primary-conninfo=CONNINFO    ... that streams from this primary
      --trust-destination            replay its unarchived WAL, though it was never backed up

Combine options:
  -o, --output=DIR                   write a plain data directory instead; -T applies
      --manifest-checksums=NAME      none, crc32c (the default), sha224 ... sha512
      --no-manifest                  write no backup_manifest
  -N, --no-sync                      do not wait for the disk

Other options:
      --encrypt                      init, import: encrypt the repository
      --new-passphrase-file=PATH     passphrase: the new one (or PGMUSTER_NEW_PASSPHRASE)
      --note=TEXT, --until=TIME      pin: why, and for how long
  -i, --individual                   walsummary: one line a block (-q: only check)
  -a, --show-all                     show: list deleted backups too
      --recheck                      validate: read OK and CORRUPT backups again
  -f, --force                        delete: even the latest full backup needed
      --scratch=PATH                 import, drill: room for one copy of the cluster
      --pg-bin=PATH                  drill: PostgreSQL's programs
      --check-sql=QUERY              drill: a query that must return true (repeatable)

The manual is in the docs folder of the package; start with getting-started.md.
`;
