global:
  scrape_interval: 10s
  evaluation_interval: 10s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: sentinel-proxy
    static_configs:
      - targets: [proxy-1:9640, proxy-2:9640, proxy-3:9640]
