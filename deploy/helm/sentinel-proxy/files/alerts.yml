# The rules expect the job name sentinel-proxy. The waits suit a down_after of up to 30 seconds.
groups:
  - name: sentinel-proxy
    rules:
      - alert: SentinelProxyDown
        expr: up{job="sentinel-proxy"} == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} does not answer. Restart it with its state file."

      - alert: SentinelProxyNoMaster
        expr: sentinel_proxy_master_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} has no master for {{ $labels.master }}. Its live page says why."

      - alert: SentinelProxyCannotFailOver
        expr: sentinel_proxy_voters_usable < sentinel_proxy_voters_needed
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Too few voters are left to fail {{ $labels.master }} over. Start the missing ones."

      - alert: SentinelProxyVoterMissing
        expr: sentinel_proxy_voters_usable < sentinel_proxy_voters
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "A voter of {{ $labels.master }} is missing and still counts. Start it, or forget it."

      - alert: SentinelProxyNoPromotableReplica
        expr: sentinel_proxy_promotable_replicas == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "No replica could take over from {{ $labels.master }}. Run sentinel-proxy check."

      - alert: SentinelProxyAlarm
        expr: sentinel_proxy_alarm{kind!~"no-quorum|majority-at-risk|no-promotable-replica|node-refuses"} == 1
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.kind }} for {{ $labels.master }}. The live page of {{ $labels.instance }} says what to do."

      - alert: SentinelProxyNodeRefuses
        expr: sentinel_proxy_alarm{kind="node-refuses"} == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "A node of {{ $labels.master }} answers {{ $labels.instance }} with errors. Its live page has the node's words."

      - alert: SentinelProxyReplicaOutOfPool
        expr: sentinel_proxy_replica_in_pool == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.replica }} serves no reads for {{ $labels.master }}: it is down, syncing or behind."

      - alert: SentinelProxyFlapping
        expr: increase(sentinel_proxy_failover_duration_seconds_count[30m]) > 2.5
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.master }} keeps failing over. Look for commands that run longer than down_after."

      - alert: SentinelProxyCommandsRefused
        expr: increase(sentinel_proxy_commands_refused_total[5m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "Commands for {{ $labels.master }} found no master within hold_timeout or max_held."

      - alert: SentinelProxyUncertainWrites
        expr: increase(sentinel_proxy_commands_uncertain_total[5m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Writes to {{ $labels.master }} keep ending UNCERTAIN: links break, or write_acks is not met."

      - alert: SentinelProxyClientsClosed
        expr: increase(sentinel_proxy_clients_closed_total{limit!~"idle|protocol"}[5m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} turns clients away at its {{ $labels.limit }} limit."

      - alert: SentinelProxyTilt
        expr: sentinel_proxy_tilt == 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} keeps stalling and leads no failover. Give it more CPU."

      - alert: SentinelProxyReloadFailed
        expr: sentinel_proxy_config_last_reload_successful == 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} refused its new configuration. Its log says why."
