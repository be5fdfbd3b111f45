# Example rules for Prometheus. Scrape /metrics with a viewer's token, in a job called pgmuster.
groups:
  - name: pgmuster
    rules:
      - alert: PgmusterClusterAtRisk
        expr: pgmuster_cluster_problem{severity="critical"} == 1
        for: 2m
        labels: { severity: page }
        annotations:
          summary: '{{ $labels.cluster }}: {{ $labels.code }}'
          description: '"pgmuster fleet status {{ $labels.cluster }}" gives the reason and the fix.'

      - alert: PgmusterClusterNeedsAttention
        expr: pgmuster_cluster_problem{severity="warning"} == 1
        for: 30m
        labels: { severity: ticket }
        annotations: { summary: '{{ $labels.cluster }}: {{ $labels.code }}' }

      - alert: PgmusterClusterHasLeft
        expr: pgmuster_cluster_healthy offset 1h unless pgmuster_cluster_healthy
        for: 10m
        labels: { severity: ticket }
        annotations: { summary: 'No agent serves {{ $labels.cluster }} any longer' }

      - alert: PgmusterDrillIsOld
        expr: time() - pgmuster_last_drill_timestamp_seconds > 8 * 86400
        labels: { severity: ticket }
        annotations: { summary: '{{ $labels.cluster }} has had no drill for over a week' }

      - alert: PgmusterArchiverLags
        expr: pgmuster_archiver_lag_seconds > 300
        for: 5m
        labels: { severity: page }
        annotations: { summary: 'WAL is piling up on {{ $labels.cluster }}' }

      - alert: PgmusterServerIsNotBackedUp
        expr: pgmuster_self_backup_ok == 0
        for: 15m
        labels: { severity: ticket }
        annotations:
          summary: 'The server has no current backup of itself'
          description: '"pgmuster fleet status" gives the reason and the fix.'

      - alert: PgmusterIsDown
        expr: pgmuster_queue_up == 0 or absent(up{job="pgmuster"} == 1)
        for: 5m
        labels: { severity: page }
        annotations: { summary: 'The API or its queue is down, so no scheduled backup starts' }
