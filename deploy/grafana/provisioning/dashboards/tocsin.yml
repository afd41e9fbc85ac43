apiVersion: 1
providers:
  - name: tocsin
    folder: Tocsin
    type: file
    options:
      path: /etc/grafana/dashboards
