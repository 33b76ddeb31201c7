apiVersion: 1
providers:
  - { name: pmud, type: file, options: { path: /etc/grafana/dashboards } }
