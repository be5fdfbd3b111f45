if [ "$prefix" = /usr ] && [ -d /run/systemd/system ]; then
  systemctl disable --now --quiet @UNIT@ || true
fi
sh "$prefix/lib/@NAME@/builds" remove "$prefix/lib/@NAME@"
