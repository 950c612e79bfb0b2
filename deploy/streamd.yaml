# The settings of the Compose stack. config/ has rules to start from.
mqtt: {url: "mqtt://mosquitto:1883", client_id: streamd}
inputs:
  - topic: "telemetry/{site}/{equipment}/#"
channels:
  - match: "telemetry/*/dme*/reply_delay"
    unit: µs
    limits: {low: 49, high: 51}   # an example
    lead_time: 4h
sinks:
  - {type: alertmanager, urls: ["http://alertmanager:9093"], heartbeat: true}
http: {external_url: "http://localhost:9877"}

state_dir: /var/lib/streamd
