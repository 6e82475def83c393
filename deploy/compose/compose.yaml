# Three Redis nodes, three proxies that are also their Sentinels, Prometheus and Grafana.
#
#   echo "REDIS_PASSWORD=$(openssl rand -hex 16)" > .env
#   docker compose up --build
#
# Clients: localhost:6400, 6401 or 6402. Live page: localhost:9640. Grafana: localhost:3000.
name: sentinel-proxy

x-password: &password
  REDIS_PASSWORD: ${REDIS_PASSWORD:?put REDIS_PASSWORD in .env}

x-redis: &redis
  image: docker.io/library/redis:7
  user: redis
  restart: unless-stopped
  stop_grace_period: 60s
  environment: *password
  # It starts the server in a safe role, and switches over before the master stops.
  entrypoint:
    - /opt/sentinel-proxy/sentinel-proxy
    - node
    - run
    - --config=/etc/sentinel-proxy/node.toml
    - --redis-config=/etc/sentinel-proxy/redis.conf
    - --nodes=redis-1:6379,redis-2:6379,redis-3:6379
    - --dir=/data
  healthcheck:
    test: [CMD, /opt/sentinel-proxy/sentinel-proxy, node, ready]
    interval: 5s
    start_period: 5m
  configs:
    - { source: node, target: /etc/sentinel-proxy/node.toml }
    - { source: redis, target: /etc/sentinel-proxy/redis.conf }
  depends_on:
    install: { condition: service_completed_successfully }
    proxy-1: { condition: service_started }
    proxy-2: { condition: service_started }
    proxy-3: { condition: service_started }

x-proxy: &proxy
  build: ../..
  restart: unless-stopped
  stop_grace_period: 15s
  environment: *password
  configs:
    - source: proxy
      target: /etc/sentinel-proxy/proxy.toml

services:
  install:
    build: ../..
    user: "0"
    command: [node, install, /opt/sentinel-proxy]
    volumes: [program:/opt/sentinel-proxy]

  redis-1:
    <<: *redis
    command: ["--address=redis-1:6379", --, redis-server]
    volumes: [redis-1:/data, program:/opt/sentinel-proxy:ro]
  redis-2:
    <<: *redis
    command: ["--address=redis-2:6379", --, redis-server]
    volumes: [redis-2:/data, program:/opt/sentinel-proxy:ro]
  redis-3:
    <<: *redis
    command: ["--address=redis-3:6379", --, redis-server]
    volumes: [redis-3:/data, program:/opt/sentinel-proxy:ro]

  proxy-1:
    <<: *proxy
    command: [--config, /etc/sentinel-proxy/proxy.toml, --set, sentinel.announce_host=proxy-1]
    ports: ["127.0.0.1:6400:6400", "127.0.0.1:9640:9640"]
    volumes: [proxy-1:/var/lib/sentinel-proxy]
  proxy-2:
    <<: *proxy
    command: [--config, /etc/sentinel-proxy/proxy.toml, --set, sentinel.announce_host=proxy-2]
    ports: ["127.0.0.1:6401:6400"]
    volumes: [proxy-2:/var/lib/sentinel-proxy]
  proxy-3:
    <<: *proxy
    command: [--config, /etc/sentinel-proxy/proxy.toml, --set, sentinel.announce_host=proxy-3]
    ports: ["127.0.0.1:6402:6400"]
    volumes: [proxy-3:/var/lib/sentinel-proxy]

  prometheus:
    image: docker.io/prom/prometheus:v2.53.0
    volumes:
      - ../prometheus/prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ../prometheus/alerts.yml:/etc/prometheus/alerts.yml:ro
  grafana:
    image: docker.io/grafana/grafana:11.1.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboard.json
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ../grafana/dashboard.json:/etc/grafana/dashboard.json:ro
      - ./datasource.yaml:/etc/grafana/provisioning/datasources/prometheus.yaml:ro

configs:
  proxy:
    file: ./proxy.toml
  node:
    file: ./node.toml
  redis:
    file: ./redis.conf

volumes:
  program:
  redis-1:
  redis-2:
  redis-3:
  proxy-1:
  proxy-2:
  proxy-3:
