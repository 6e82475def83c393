# promtool test rules alerts_test.yml
rule_files: [alerts.yml]

tests:
  - name: a failover pages nobody, and a lasting outage does
    interval: 30s
    input_series:
      - series: sentinel_proxy_master_up{instance="p",master="m"}
        values: 1 0 1 1 0 0 0 0
    alert_rule_test:
      - { eval_time: 1m, alertname: SentinelProxyNoMaster }
      - eval_time: 3m
        alertname: SentinelProxyNoMaster
        exp_alerts:
          - exp_labels: { severity: critical, instance: p, master: m }
            exp_annotations: { summary: p has no master for m. Its live page says why. }

  - name: losing one voter of three leaves a failover possible, and losing two does not
    interval: 1m
    input_series:
      - { series: 'sentinel_proxy_voters_usable{master="m"}', values: 2 2 2 1 1 1 }
      - { series: 'sentinel_proxy_voters_needed{master="m"}', values: 2x5 }
    alert_rule_test:
      - { eval_time: 2m, alertname: SentinelProxyCannotFailOver }
      - eval_time: 5m
        alertname: SentinelProxyCannotFailOver
        exp_alerts:
          - exp_labels: { severity: critical, master: m }
            exp_annotations: { summary: Too few voters are left to fail m over. Start the missing ones. }

  - name: the uncertain writes of one failover are no alert
    interval: 1m
    input_series:
      - { series: 'sentinel_proxy_commands_uncertain_total{master="m"}', values: 0 0 40x20 }
    alert_rule_test:
      - { eval_time: 5m, alertname: SentinelProxyUncertainWrites }
      - { eval_time: 13m, alertname: SentinelProxyUncertainWrites }

  - name: a node that is busy for a moment pages nobody, and one that goes on refusing does
    interval: 30s
    input_series:
      - series: sentinel_proxy_alarm{instance="p",master="m",kind="node-refuses"}
        values: 1 stale _ _ 1 1 1 1
    alert_rule_test:
      - { eval_time: 0m, alertname: SentinelProxyAlarm }
      - { eval_time: 1m, alertname: SentinelProxyNodeRefuses }
      - eval_time: 3m
        alertname: SentinelProxyNodeRefuses
        exp_alerts:
          - exp_labels: { severity: critical, instance: p, master: m, kind: node-refuses }
            exp_annotations: { summary: A node of m answers p with errors. Its live page has the node's words. }
