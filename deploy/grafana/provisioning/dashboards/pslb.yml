apiVersion: 1
providers:
  - name: pslb
    type: file
    options:
      path: /etc/grafana/dashboards
