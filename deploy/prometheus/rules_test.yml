# promtool test rules rules_test.yml: each rule fires for the instance that is ill, and not for the one that is well.
rule_files: [rules.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="streamd",instance="ill"}', values: 0x30}
      - {series: 'up{job="streamd",instance="well"}', values: 1x30}
    alert_rule_test:
      - eval_time: 28m
        alertname: StreamdDown
        exp_alerts:
          - exp_labels: {job: streamd, instance: ill, severity: critical}
            exp_annotations:
              summary: streamd is not running, so no equipment is being watched.
  - interval: 1m
    input_series:
      - {series: 'streamd_ready{job="streamd",instance="ill"}', values: 0x30}
      - {series: 'streamd_ready{job="streamd",instance="well"}', values: 1x30}
    alert_rule_test:
      - eval_time: 28m
        alertname: StreamdNotWatching
        exp_alerts:
          - exp_labels: {job: streamd, instance: ill, severity: critical}
            exp_annotations:
              summary: streamd cannot take samples. Its status page and log say why.
  - interval: 1m
    input_series:
      - {series: 'streamd_subscriptions_refused{job="streamd",instance="ill"}', values: 1x30}
      - {series: 'streamd_subscriptions_refused{job="streamd",instance="well"}', values: 0x30}
    alert_rule_test:
      - eval_time: 28m
        alertname: StreamdSubscriptionRefused
        exp_alerts:
          - exp_labels: {job: streamd, instance: ill, severity: warning}
            exp_annotations:
              summary: The broker refuses one of streamd's topic filters. Its log says which.
  - interval: 1m
    input_series:
      - {series: 'streamd_storage_ok{job="streamd",instance="ill"}', values: 0x30}
      - {series: 'streamd_storage_ok{job="streamd",instance="well"}', values: 1x30}
    alert_rule_test:
      - eval_time: 28m
        alertname: StreamdCannotSave
        exp_alerts:
          - exp_labels: {job: streamd, instance: ill, severity: critical}
            exp_annotations:
              summary: streamd cannot write its state. Free some disk space; the broker holds the backlog.
  - interval: 1m
    input_series:
      - {series: 'streamd_sink_oldest_alert_age_seconds{job="streamd",instance="ill"}', values: 0+60x30}
      - {series: 'streamd_sink_oldest_alert_age_seconds{job="streamd",instance="well"}', values: 10x30}
    alert_rule_test:
      - eval_time: 28m
        alertname: StreamdSinkBehind
        exp_alerts:
          - exp_labels: {job: streamd, instance: ill, severity: critical}
            exp_annotations:
              summary: Alerts have waited more than five minutes for a sink.
  - interval: 1m
    input_series:
      - {series: 'streamd_deliveries_total{job="streamd",instance="ill",outcome="refused"}', values: 0x19 1x10}
      - {series: 'streamd_deliveries_total{job="streamd",instance="well",outcome="refused"}', values: 1x30}
    alert_rule_test:
      - eval_time: 28m
        alertname: StreamdAlertsUndelivered
        exp_alerts:
          - exp_labels: {job: streamd, instance: ill, severity: critical, outcome: refused}
            exp_annotations:
              summary: A sink refused an alert, or its queue overflowed. The alert is still on the status page.
  - interval: 1m
    input_series:
      - {series: 'streamd_config_last_reload_successful{job="streamd",instance="ill"}', values: 0x30}
      - {series: 'streamd_config_last_reload_successful{job="streamd",instance="well"}', values: 1x30}
    alert_rule_test:
      - eval_time: 28m
        alertname: StreamdReloadRefused
        exp_alerts:
          - exp_labels: {job: streamd, instance: ill, severity: warning}
            exp_annotations:
              summary: streamd refused its new settings, and would not start with them.
  - interval: 1m
    input_series:
      - {series: 'streamd_recorder_damaged_files{job="streamd",instance="ill"}', values: 1x30}
      - {series: 'streamd_recorder_damaged_files{job="streamd",instance="well"}', values: 0x30}
      - {series: 'streamd_recorder_ok{job="streamd",instance="well"}', values: 1x30}
    alert_rule_test:
      - eval_time: 28m
        alertname: StreamdRecorderFailing
        exp_alerts:
          - exp_labels: {job: streamd, instance: ill, severity: warning}
            exp_annotations:
              summary: The recorder cannot write, or one of its files is damaged. Alerts go on. The status page says more.
  - interval: 1m
    input_series:
      - {series: 'streamd_lag_seconds{job="streamd",instance="ill"}', values: 0+60x30}
      - {series: 'streamd_lag_seconds{job="streamd",instance="well"}', values: 1x30}
    alert_rule_test:
      - eval_time: 28m
        alertname: StreamdLagging
        exp_alerts:
          - exp_labels: {job: streamd, instance: ill, severity: warning}
            exp_annotations:
              summary: Samples are judged more than two minutes late. Either streamd is past its capacity, or a sender's clock is behind.
  - interval: 1m
    input_series:
      - {series: 'streamd_busy_seconds_total{job="streamd",instance="ill"}', values: 0+57x30}
      - {series: 'streamd_busy_seconds_total{job="streamd",instance="well"}', values: 0+20x30}
    alert_rule_test:
      - eval_time: 28m
        alertname: StreamdNearCapacity
        exp_alerts:
          - exp_labels: {job: streamd, instance: ill, severity: warning}
            exp_annotations:
              summary: streamd is busy more than 80% of the time. Add a shard.
  - interval: 1m
    input_series:
      - {series: 'streamd_samples_skipped_total{job="streamd",instance="ill",reason="too_many_channels"}', values: 0+5x30}
      - {series: 'streamd_samples_skipped_total{job="streamd",instance="well",reason="too_many_channels"}', values: 5x30}
    alert_rule_test:
      - eval_time: 28m
        alertname: StreamdChannelLimit
        exp_alerts:
          - exp_labels: {job: streamd, instance: ill, severity: warning, reason: too_many_channels}
            exp_annotations:
              summary: New channels are refused. Raise capacity.channels, or drop fields that make endless names.
  - interval: 1m
    input_series:
      - {series: 'streamd_mixed_channels{job="streamd",instance="ill"}', values: 1x30}
      - {series: 'streamd_mixed_channels{job="streamd",instance="well"}', values: 0x30}
    alert_rule_test:
      - eval_time: 28m
        alertname: StreamdMixedChannels
        exp_alerts:
          - exp_labels: {job: streamd, instance: ill, severity: warning}
            exp_annotations:
              summary: Several sensors seem to feed one channel. The status page says which; run streamd inspect.
  - interval: 1m
    input_series:
      - {series: 'streamd_messages_rejected_total{job="streamd",instance="ill",reason="bad_json"}', values: 0+50x30}
      - {series: 'streamd_messages_rejected_total{job="streamd",instance="well",reason="bad_json"}', values: 0+1x30}
      - {series: 'streamd_messages_total{job="streamd",instance="ill"}', values: 0+100x30}
      - {series: 'streamd_messages_total{job="streamd",instance="well"}', values: 0+100x30}
    alert_rule_test:
      - eval_time: 28m
        alertname: StreamdUnreadableMessages
        exp_alerts:
          - exp_labels: {job: streamd, instance: ill, severity: warning}
            exp_annotations:
              summary: More than a tenth of the messages cannot be read. Run streamd inspect.
