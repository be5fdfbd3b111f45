grep -lsE "^[[:space:]]*(archive|restore)_command.*$prefix/bin/pgmuster" \
  /etc/postgresql/*/*/*.conf /etc/postgresql/*/*/conf.d/*.conf \
  /var/lib/postgresql/*/*/postgresql*.conf /var/lib/pgsql/data/postgresql*.conf \
  /var/lib/pgsql/*/data/postgresql*.conf | while IFS= read -r file; do
  echo "WARNING: $file still calls pgmuster. A server that cannot archive fills pg_wal." >&2
done
