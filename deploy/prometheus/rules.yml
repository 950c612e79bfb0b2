# streamd's own health. Its alerts about equipment go straight to Alertmanager.
groups:
  - name: streamd
    rules:
      - alert: StreamdDown
        expr: up{job="streamd"} == 0 or absent(up{job="streamd"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: streamd is not running, so no equipment is being watched.
      - alert: StreamdNotWatching
        expr: streamd_ready == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: streamd cannot take samples. Its status page and log say why.
      - alert: StreamdSubscriptionRefused
        expr: streamd_subscriptions_refused > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The broker refuses one of streamd's topic filters. Its log says which.
      - alert: StreamdCannotSave
        expr: streamd_storage_ok == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: streamd cannot write its state. Free some disk space; the broker holds the backlog.
      - alert: StreamdSinkBehind
        expr: streamd_sink_oldest_alert_age_seconds > 300
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Alerts have waited more than five minutes for a sink.
      - alert: StreamdAlertsUndelivered
        expr: increase(streamd_deliveries_total{outcome=~"refused|dropped"}[15m]) > 0
        labels: {severity: critical}
        annotations:
          summary: A sink refused an alert, or its queue overflowed. The alert is still on the status page.
      - alert: StreamdReloadRefused
        expr: streamd_config_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: streamd refused its new settings, and would not start with them.
      - alert: StreamdRecorderFailing
        expr: streamd_recorder_ok == 0 or streamd_recorder_damaged_files > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The recorder cannot write, or one of its files is damaged. Alerts go on. The status page says more.
      - alert: StreamdLagging
        expr: streamd_lag_seconds > 120
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Samples are judged more than two minutes late. Either streamd is past its capacity, or a sender's clock is behind.
      - alert: StreamdNearCapacity
        expr: rate(streamd_busy_seconds_total[5m]) > 0.8
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: streamd is busy more than 80% of the time. Add a shard.
      - alert: StreamdChannelLimit
        expr: increase(streamd_samples_skipped_total{reason="too_many_channels"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: New channels are refused. Raise capacity.channels, or drop fields that make endless names.
      - alert: StreamdMixedChannels
        expr: streamd_mixed_channels > 0
        labels: {severity: warning}
        annotations:
          summary: Several sensors seem to feed one channel. The status page says which; run streamd inspect.
      - alert: StreamdUnreadableMessages
        expr: |
          sum without (reason) (rate(streamd_messages_rejected_total{reason!~"resent|retained"}[10m]))
            > 0.1 * rate(streamd_messages_total[10m])
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: More than a tenth of the messages cannot be read. Run streamd inspect.
