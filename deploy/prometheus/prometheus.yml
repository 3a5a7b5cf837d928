global:
  scrape_interval: 10s
  evaluation_interval: 10s
rule_files: [alerts.yml]
scrape_configs:
  - job_name: pslb
    static_configs:
      - targets: ["pslb:8000"]
