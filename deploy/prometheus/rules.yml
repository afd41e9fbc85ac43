# Tocsin's own health. Its alarms on streams go straight to Alertmanager, and need no rule.
groups:
  - name: tocsin
    rules:
      - alert: TocsinDown
        expr: up{job="tocsin"} == 0 or absent(up{job="tocsin"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Tocsin is not answering, so no stream is being watched.
      - alert: TocsinStoreDown
        expr: tocsin_store_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Tocsin cannot reach Redis, and is refusing observations.
      - alert: TocsinRefusingRequests
        expr: max by (route) (rate(tocsin_responses_total{code=~"5.."}[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Tocsin keeps answering {{ $labels.route }} with server errors. Redis may be full."
      - alert: TocsinReloadFailed
        expr: tocsin_config_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The configuration file was refused, so the last good one is in force. /v1/fleet names the line.
      - alert: TocsinConfigNotInForce
        expr: tocsin_config_needs_restart + tocsin_config_settings_kept + tocsin_config_applying > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: Part of the configuration file is not in force. /v1/fleet says which.
      - alert: TocsinDeliveryStuck
        expr: max by (sink) (tocsin_outbox_backlog) > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "Events have been waiting for sink {{ $labels.sink }} for ten minutes."
      - alert: TocsinEventsFailed
        expr: max by (sink) (tocsin_outbox_failed) > 0
        labels: {severity: warning}
        annotations:
          summary: "Sink {{ $labels.sink }} never took some events. Mend it, then resend them."
      - alert: TocsinRefitsBehind
        expr: max(tocsin_refit_backlog) > 100
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Streams are waiting long for their fits. Add workers.
      - alert: TocsinQueryProblem
        expr: max by (query) (tocsin_query_problem) == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Query {{ $labels.query }} is not watched as was asked. /v1/queries says why."
      - alert: TocsinQueryBehind
        expr: max by (query) (tocsin_query_behind_seconds) > 900
        labels: {severity: critical}
        annotations:
          summary: "Query {{ $labels.query }} has taken no step for a quarter of an hour past its time."
      - alert: TocsinStreamLimit
        expr: max(rate(tocsin_remote_write_dropped_total{reason="stream_limit"}[5m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: New series are not being watched. Send fewer, or raise limits.remote_write_streams.
      - alert: TocsinStreamsUnwatched
        expr: max(tocsin_streams{status="unwatched"}) + max(tocsin_groups{status="unwatched"}) > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: Some streams are sent values but not watched. /v1/streams?problem=true says why.
      - alert: TocsinStreamProblems
        expr: max(tocsin_streams_with_problem) > max(tocsin_streams{status="unwatched"}) + max(tocsin_groups{status="unwatched"})
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Some streams are not watched as was asked. /v1/streams?problem=true says why.
      - alert: TocsinGroupPartlyWatched
        expr: max by (group) (tocsin_group_members_watched / tocsin_group_members_expected) < 0.75
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "Many members of group {{ $labels.group }} give no values, or are not yet fitted."
      - alert: TocsinValuesSkipped
        expr: >-
          max by (reason) (rate(tocsin_skipped_values_total[15m]))
          > on () group_left 0.1 * max(rate(tocsin_accepted_values_total[15m]))
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Many values are skipped as {{ $labels.reason }}. Check the senders' clocks and order."
      - alert: TocsinInvalidSeries
        expr: max(rate(tocsin_remote_write_dropped_total{reason="invalid"}[15m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Some series are dropped for their labels, which are too many, too long or damaged.
      - alert: TocsinRefitsStuck
        expr: max(min_over_time(tocsin_refit_wait_seconds[10m])) > 900
        labels: {severity: warning}
        annotations:
          summary: A stream has waited over a quarter of an hour for its fit. Add workers.
      - alert: TocsinSinkStopped
        expr: max by (sink) (tocsin_sink_stopped) == 1
        labels: {severity: critical}
        annotations:
          summary: "Sink {{ $labels.sink }} answered 410, and is sent nothing until you resend."
      - alert: TocsinEventsDiscarded
        expr: max by (sink) (increase(tocsin_outbox_discarded_total[1h])) > 0
        labels: {severity: critical}
        annotations:
          summary: "The failed list of sink {{ $labels.sink }} is full, and its oldest events are going."
