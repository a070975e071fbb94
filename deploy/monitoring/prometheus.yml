# Scrapes the node on this machine. docs/monitoring.md shows how to add others.
global:
  scrape_interval: 15s
  evaluation_interval: 15s
rule_files: [alerts.yml]
scrape_configs:
  - job_name: hindcast
    static_configs:
      - targets: ["127.0.0.1:4780"]
