# No package owns the user or the folder, so that they outlive a removal with the data in it.
if ! getent passwd pgmuster >/dev/null; then
  getent group pgmuster >/dev/null || groupadd --system pgmuster
  useradd --system --gid pgmuster --home-dir /var/lib/pgmuster --no-create-home \
    --shell /usr/sbin/nologin --comment 'pgmuster API' pgmuster
fi
if [ ! -e /var/lib/pgmuster ]; then install -d -m 711 -o pgmuster -g pgmuster /var/lib/pgmuster; fi
