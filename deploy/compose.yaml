# pmud, a simulated ADC, Prometheus, InfluxDB and Grafana. Every port is published on loopback only.
name: pmud

x-pmud: &pmud
  build: ..
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped

services:
  pmud:
    <<: *pmud
    ports: ["127.0.0.1:4712:4712", "127.0.0.1:9712:9712"]
    volumes:
      - ./docker/compose.toml:/etc/pmud/pmud.toml:ro
      - compiled:/var/cache/pmud
      - state:/var/lib/pmud

  adc:
    <<: *pmud
    command: simulate --udp pmud:48001 --noise-db 70 --harmonic 5:2 --modulation-hz 0.05 --phase-depth 0.3
    healthcheck: { disable: true }
    depends_on:
      pmud: { condition: service_healthy, restart: true }

  prometheus:
    image: prom/prometheus:v2.53.0
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./prometheus:/etc/prometheus:ro"]
    restart: unless-stopped

  influxdb:
    image: influxdb:1.8.10
    ports: ["127.0.0.1:8086:8086"]
    environment: { INFLUXDB_DB: pmu, INFLUXDB_REPORTING_DISABLED: "true" }
    volumes: ["phasors:/var/lib/influxdb"]
    restart: unless-stopped

  grafana:
    image: grafana/grafana:11.1.0
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/pmud.json
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/pmud.json:/etc/grafana/dashboards/pmud.json:ro
      - ./grafana/phasors.json:/etc/grafana/dashboards/phasors.json:ro
    restart: unless-stopped

volumes:
  compiled:
  state:
  phasors:
