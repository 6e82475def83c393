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
  # A failover rewrites redis.conf, so the file is made once and a node keeps its role at a restart.
  command:
    - sh
    - -c
    - |
      [ -f redis.conf ] || cat > redis.conf <<CONF
      appendonly yes
      requirepass "$$REDIS_PASSWORD"
      masterauth "$$REDIS_PASSWORD"
      replica-announce-ip $$NODE
      $$FIRST_ROLE
      CONF
      exec redis-server ./redis.conf

x-proxy: &proxy
  build: ../..
  restart: unless-stopped
  stop_grace_period: 15s
  environment: *password
  configs:
    - source: proxy
      target: /etc/sentinel-proxy/proxy.toml
  depends_on: [redis-1, redis-2, redis-3]

services:
  redis-1:
    <<: *redis
    environment: { <<: *password, NODE: redis-1 }
    volumes: [redis-1:/data]
  redis-2:
    <<: *redis
    environment: { <<: *password, NODE: redis-2, FIRST_ROLE: replicaof redis-1 6379 }
    volumes: [redis-2:/data]
  redis-3:
    <<: *redis
    environment: { <<: *password, NODE: redis-3, FIRST_ROLE: replicaof redis-1 6379 }
    volumes: [redis-3:/data]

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
    volumes: [../prometheus:/etc/prometheus:ro]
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

volumes:
  redis-1:
  redis-2:
  redis-3:
  proxy-1:
  proxy-2:
  proxy-3:
