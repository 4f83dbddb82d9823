# Prometheus alert rules for fairswitch. The scrape job must be called "fairswitch". docs/metrics.md explains each alert.
groups:
  - name: fairswitch
    rules:
      - alert: FairswitchDown
        expr: up{job="fairswitch"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes."

      - alert: FairswitchLinkDown
        expr: fairswitch_port_link_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The link of port {{ $labels.port }} is down."

      - alert: FairswitchRxMissed
        expr: increase(fairswitch_port_rx_missed_total[5m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "The device of port {{ $labels.port }} lost frames because its lcore did not keep up."

      # A reason's series begins with its first drop, which `increase` does not see. So a series that is new counts
      # too, provided that the switch was being scraped before.
      - alert: FairswitchRingFull
        expr: >
          increase(fairswitch_port_drops_total{reason="ring_full"}[5m]) > 0
          or (
            fairswitch_port_drops_total{reason="ring_full"}
            unless last_over_time(fairswitch_port_drops_total{reason="ring_full"}[5m] offset 5m)
            and on (job, instance) fairswitch_uptime_seconds offset 5m
          )
        labels: { severity: warning }
        annotations:
          summary: "Frames from port {{ $labels.port }} were dropped because the egress port's lcore fell behind."

      - alert: FairswitchReloadFailed
        expr: fairswitch_last_reload_successful == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} rejected its last reload, and runs the configuration from before."

      - alert: FairswitchConfigFallback
        expr: fairswitch_config_fallback == 1
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} rejected its configuration at start-up, and runs the last accepted one."

      - alert: FairswitchStateFailed
        expr: fairswitch_state_failed == 1
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} could not read or write its state directory."

      - alert: FairswitchPromisesBroken
        expr: increase(fairswitch_port_broken_promises_total[5m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "Packets within their class's guarantee were {{ $labels.kind }} on port {{ $labels.port }}."

      - alert: FairswitchLcoreBusy
        expr: rate(fairswitch_lcore_busy_seconds_total[5m]) > 0.9
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Lcore {{ $labels.lcore }} is busy {{ $value | humanizePercentage }} of the time."

      - alert: FairswitchLcoreStalled
        expr: max_over_time(fairswitch_lcore_recent_stall_seconds[5m]) > 0.01
        labels: { severity: warning }
        annotations:
          summary: "Lcore {{ $labels.lcore }} stalled for {{ $value | humanizeDuration }}."
