# streamd's settings, annotated. Every section is optional; an unknown key is an error.
# Check a file with `streamd check-config FILE`. docs/settings.md lists every key.
# Durations look like 90s, 20h, 1h30m, 30d or 1y. Relative paths start at this file's folder.

mqtt:
  url: mqtt://127.0.0.1:1883   # mqtts:// for TLS; ws:// or wss:// for WebSockets
  client_id: streamd-north     # the broker keeps a backlog under this name; no two clients may share it
  # username: streamd
  # password: {file: mqtt-password}   # or {env: STREAMD_MQTT_PASSWORD}
  # tls: {ca_file: ca.pem, cert_file: client.pem, key_file: client.key}

inputs:
  - topic: "telemetry/{site}/{equipment}/#"   # {name} is a + that also becomes a label
    format: auto
    no_reading: [-99.9]        # what the equipment sends in place of a measurement
    words: {main: 1, standby: 2}

channels:                      # every matching rule applies, in order; later keys win
  - match: "**"                # * stays within one level, ** crosses levels
    false_alarm_every: 365d    # mean time between false alerts on one healthy channel
    warmup: 3d                 # long enough to see the daily cycle repeat

  - match: "telemetry/*/vor*/forward_power"
    unit: W
    limits: {low: 80, high: 120}   # examples: use your own equipment's
    lead_time: 4h              # how long the crew needs before the limit is reached
    min_shift: 1.5             # a smaller change of level raises nothing
    adopt_after: 7d            # a level that has held this long becomes the baseline; or never
    stale_after: 5m            # left out, it is learnt from the usual time between samples
    # mode_from: ./active_transmitter   # one baseline for each transmitter
    # timezone: Europe/Berlin           # of its daily and weekly rhythm
    # maintenance_from: ./in_maintenance

sinks:
  - {type: mqtt, topic: streamd/alerts}
  - {type: alertmanager, urls: ["http://127.0.0.1:9093"]}
  # - type: pagerduty
  #   routing_key: {env: PAGERDUTY_KEY}
  #   only: {severity: critical}
  # - {type: webhook, url: {file: chat-url}, format: slack}   # or teams, or discord
  # - {type: email, url: "smtp://relay.example.org", from: streamd@example.org, to: [crew@example.org]}
  # - {type: snmp, address: "nms.example.org:162", community: {file: community}, resend_every: 10m}
  # - {type: file, path: alerts.jsonl}

# heartbeat: {url: {file: heartbeat-url}, every: 1m}   # for a service that pages when the beats stop

http:
  listen: 127.0.0.1:9877
  # tls: {cert_file: page.pem, key_file: page.key}

recorder: {keep: 90d, max_size: 5GB}   # every sample, for charts, export and replay --recorded

state_dir: ./state
