# From this folder: GRAFANA_PASSWORD=... docker compose up --build
# Add --profile simulate before `up` for a made-up site. Every port is published on loopback only.
name: streamd

services:
  streamd:
    image: streamd
    build: &build {context: .., dockerfile: deploy/Dockerfile}
    restart: unless-stopped
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    depends_on: [mosquitto, alertmanager]
    ports: ["127.0.0.1:9877:9877"]
    volumes:
      - ./streamd.yaml:/etc/streamd/streamd.yaml:ro
      - streamd:/var/lib/streamd

  site:
    profiles: [simulate]
    build: *build
    restart: on-failure
    depends_on: [streamd]
    # Its samples begin three days back. They must reach the present before StreamdLagging has waited ten minutes.
    command: [simulate, --broker, "mqtt://mosquitto:1883", --speed, "600", --duration, 3d]
    healthcheck: {disable: true}

  mosquitto:
    image: eclipse-mosquitto:2.0
    restart: unless-stopped
    ports: ["127.0.0.1:1883:1883"]
    volumes:
      - ./mosquitto.conf:/mosquitto/config/mosquitto.conf:ro
      - mosquitto:/mosquitto/data

  prometheus:
    image: prom/prometheus:v2.53.0
    restart: unless-stopped
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - prometheus:/prometheus

  alertmanager:
    image: prom/alertmanager:v0.27.0
    restart: unless-stopped
    ports: ["127.0.0.1:9093:9093"]
    volumes:
      - ./alertmanager.yml:/etc/alertmanager/alertmanager.yml:ro
      - alertmanager:/alertmanager

  grafana:
    image: grafana/grafana:11.1.0
    restart: unless-stopped
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?set GRAFANA_PASSWORD}
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana

volumes: {streamd: {}, mosquitto: {}, prometheus: {}, alertmanager: {}, grafana: {}}
