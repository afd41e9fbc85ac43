# GRAFANA_PASSWORD=... docker compose --profile demo up --build
name: tocsin

services:
  tocsin:
    build: &build
      context: .
      dockerfile: deploy/Dockerfile
    volumes:
      - ./deploy/tocsin:/etc/tocsin:ro
    environment:
      TOCSIN_CONFIG: /etc/tocsin/tocsin.toml
      TOCSIN_PROMETHEUS: http://prometheus:9090
      TOCSIN_REDIS_URL: redis://redis:6379
      TOCSIN_ALERTMANAGER: http://alertmanager:9093
      TOCSIN_GROUP_BY: job,instance
      TOCSIN_PUBLIC_URL: http://localhost:8080
      # Only this network and the host's loopback reach the port. Set TOCSIN_TOKEN before you open it wider.
      TOCSIN_TOKEN: ${TOCSIN_TOKEN:-}
      TOCSIN_ALLOW_UNAUTHENTICATED: "true"
    ports:
      - 127.0.0.1:8080:8080
    depends_on:
      redis:
        condition: service_healthy
    # For requests under way, and then for deliveries under way.
    stop_grace_period: 65s
    restart: unless-stopped

  redis:
    image: redis:7.4.6-alpine
    command: >-
      redis-server --appendonly yes --appendfsync always --maxmemory-policy noeviction
      --hash-max-listpack-value 4096
    volumes:
      - redis:/data
    healthcheck:
      test: [CMD-SHELL, redis-cli ping | grep -q PONG]
      interval: 5s
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v3.5.0
    entrypoint: [/bin/sh, /etc/prometheus/start.sh]
    command: [--storage.tsdb.path=/prometheus]
    environment:
      TOCSIN_TOKEN: ${TOCSIN_TOKEN:-}
    volumes:
      - ./deploy/prometheus:/etc/prometheus:ro
      - prometheus:/prometheus
    ports:
      - 127.0.0.1:9090:9090
    restart: unless-stopped

  alertmanager:
    image: prom/alertmanager:v0.28.1
    command:
      - --config.file=/etc/alertmanager/alertmanager.yml
      - --storage.path=/alertmanager
      - --cluster.listen-address=
    volumes:
      - ./deploy/alertmanager:/etc/alertmanager:ro
      - alertmanager:/alertmanager
    ports:
      - 127.0.0.1:9093:9093
    restart: unless-stopped

  grafana:
    image: grafana/grafana:12.1.1
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?Set GRAFANA_PASSWORD to a password for the Grafana user admin}
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/fleet.json
    volumes:
      - ./deploy/grafana/provisioning:/etc/grafana/provisioning:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    ports:
      - 127.0.0.1:3000:3000
    restart: unless-stopped

  demo:
    profiles: [demo]
    build: *build
    command: [demo, --url, "http://tocsin:8080"]
    environment:
      TOCSIN_TOKEN: ${TOCSIN_TOKEN:-}
    healthcheck:
      disable: true
    depends_on:
      tocsin:
        condition: service_healthy

volumes:
  redis:
  prometheus:
  alertmanager:
  grafana:
