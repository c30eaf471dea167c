rule_files: [alerts.yml]
scrape_configs:
  - job_name: dense
    scrape_interval: 15s
    static_configs:
      - targets: ["127.0.0.1:8000"]
    # With DENSE_TOKEN set:
    # authorization: {credentials_file: /etc/prometheus/dense-token}
