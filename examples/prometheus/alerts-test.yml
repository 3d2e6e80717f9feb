# Run with `promtool test rules alerts-test.yml`.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'quorate_cluster_margin{instance="four"}', values: 1 0 0 0 0}
      - {series: 'quorate_cluster_health{instance="four", health="ok"}', values: 1 0 0 0 0}
      # A cluster of one node never has a margin.
      - {series: 'quorate_cluster_margin{instance="one"}', values: 0 0 0 0 0}
      - {series: 'quorate_cluster_health{instance="one", health="ok"}', values: 1 1 1 1 1}
    alert_rule_test:
      - {eval_time: 2m, alertname: QuorateNoMargin, exp_alerts: []}
      - eval_time: 4m
        alertname: QuorateNoMargin
        exp_alerts:
          - exp_labels: {severity: critical, instance: four}
            exp_annotations: {summary: One more fault would stop the cluster.}
