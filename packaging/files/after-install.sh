sh "$prefix/lib/@NAME@/builds" link "$prefix/lib/@NAME@"

# Nothing is started or restarted: that could interrupt a restore, or a stream that commits wait for.
if [ "$prefix" = /usr ] && [ -d /run/systemd/system ]; then
  systemctl daemon-reload || true
  if systemctl is-active --quiet @UNIT@; then
    echo "@UNIT@ goes on with the earlier version until: systemctl restart @UNIT@"
  fi
fi
