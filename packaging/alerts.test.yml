# Unit tests of the alert rules: promtool test rules packaging/alerts.test.yml
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - name: One missed scrape is no outage, and other jobs are not ours.
    interval: 1m
    input_series:
      - { series: 'up{job="fairswitch",instance="a"}', values: 1 0 1 0 0 0 }
      - { series: 'up{job="node",instance="a"}', values: 0x5 }
    alert_rule_test:
      - { eval_time: 1m, alertname: FairswitchDown, exp_alerts: [] }
      - eval_time: 5m
        alertname: FairswitchDown
        exp_alerts:
          - exp_labels: { severity: critical, job: fairswitch, instance: a }
            exp_annotations:
              summary: a does not answer scrapes.

  - name: A link must stay down for a minute.
    interval: 1m
    input_series:
      - { series: 'fairswitch_port_link_up{port="wan"}', values: 1 0 1 0 0 0 }
      - { series: 'fairswitch_port_link_up{port="lan"}', values: 1x5 }
    alert_rule_test:
      - { eval_time: 1m, alertname: FairswitchLinkDown, exp_alerts: [] }
      - eval_time: 5m
        alertname: FairswitchLinkDown
        exp_alerts:
          - exp_labels: { severity: critical, port: wan }
            exp_annotations:
              summary: The link of port wan is down.

  - name: Only frames that were missed lately count, and a restart is no loss.
    interval: 1m
    input_series:
      - { series: 'fairswitch_port_rx_missed_total{port="wan"}', values: 7x5 9x9 0x4 }
    alert_rule_test:
      - { eval_time: 5m, alertname: FairswitchRxMissed, exp_alerts: [] }
      - eval_time: 7m
        alertname: FairswitchRxMissed
        exp_alerts:
          - exp_labels: { severity: warning, port: wan }
            exp_annotations:
              summary: The device of port wan lost frames because its lcore did not keep up.
      - { eval_time: 18m, alertname: FairswitchRxMissed, exp_alerts: [] }

  - name: The first drop at a full ring counts as later ones do, but not those from before the first scrape.
    interval: 1m
    input_series:
      - { series: 'fairswitch_uptime_seconds', values: 0+60x30 }
      - { series: 'fairswitch_port_drops_total{port="wan",reason="ring_full"}', values: _x10 3x9 8x9 }
      - { series: 'fairswitch_port_drops_total{port="lan",reason="ring_full"}', values: 5x30 }
      - { series: 'fairswitch_port_drops_total{port="lan",reason="malformed"}', values: 0+5x30 }
    alert_rule_test:
      - { eval_time: 2m, alertname: FairswitchRingFull, exp_alerts: [] }
      - eval_time: 11m
        alertname: FairswitchRingFull
        exp_alerts:
          - exp_labels: { severity: warning, port: wan, reason: ring_full }
            exp_annotations:
              summary: Frames from port wan were dropped because the egress port's lcore fell behind.
      - { eval_time: 18m, alertname: FairswitchRingFull, exp_alerts: [] }
      - eval_time: 21m
        alertname: FairswitchRingFull
        exp_alerts:
          - exp_labels: { severity: warning, port: wan, reason: ring_full }
            exp_annotations:
              summary: Frames from port wan were dropped because the egress port's lcore fell behind.

  - name: A rejected reload alerts until one succeeds.
    interval: 1m
    input_series:
      - { series: 'fairswitch_last_reload_successful{instance="a"}', values: 1 0x7 1x2 }
    alert_rule_test:
      - { eval_time: 3m, alertname: FairswitchReloadFailed, exp_alerts: [] }
      - eval_time: 7m
        alertname: FairswitchReloadFailed
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: a rejected its last reload, and runs the configuration from before.
      - { eval_time: 10m, alertname: FairswitchReloadFailed, exp_alerts: [] }

  - name: A start with the stored configuration alerts until a reload is accepted.
    interval: 1m
    input_series:
      - { series: 'fairswitch_config_fallback{instance="a"}', values: 0 1 1 0 }
    alert_rule_test:
      - { eval_time: 0m, alertname: FairswitchConfigFallback, exp_alerts: [] }
      - eval_time: 1m
        alertname: FairswitchConfigFallback
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: a rejected its configuration at start-up, and runs the last accepted one.
      - { eval_time: 3m, alertname: FairswitchConfigFallback, exp_alerts: [] }

  - name: A failed state directory alerts until a reload is stored.
    interval: 1m
    input_series:
      - { series: 'fairswitch_state_failed{instance="a"}', values: 0 1 1 0 }
    alert_rule_test:
      - { eval_time: 0m, alertname: FairswitchStateFailed, exp_alerts: [] }
      - eval_time: 1m
        alertname: FairswitchStateFailed
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: a could not read or write its state directory.
      - { eval_time: 3m, alertname: FairswitchStateFailed, exp_alerts: [] }

  - name: Late and dropped packets alert apart.
    interval: 1m
    input_series:
      - { series: 'fairswitch_port_broken_promises_total{port="wan",kind="late"}', values: 0x2 4x15 }
      - { series: 'fairswitch_port_broken_promises_total{port="wan",kind="dropped"}', values: 0x10 1x7 }
    alert_rule_test:
      - { eval_time: 2m, alertname: FairswitchPromisesBroken, exp_alerts: [] }
      - eval_time: 4m
        alertname: FairswitchPromisesBroken
        exp_alerts:
          - exp_labels: { severity: warning, port: wan, kind: late }
            exp_annotations:
              summary: Packets within their class's guarantee were late on port wan.
      - eval_time: 12m
        alertname: FairswitchPromisesBroken
        exp_alerts:
          - exp_labels: { severity: warning, port: wan, kind: dropped }
            exp_annotations:
              summary: Packets within their class's guarantee were dropped on port wan.

  - name: An lcore must be nearly full for ten minutes.
    interval: 1m
    input_series:
      - { series: 'fairswitch_lcore_busy_seconds_total{lcore="2"}', values: 0+57x20 }
      - { series: 'fairswitch_lcore_busy_seconds_total{lcore="3"}', values: 0+30x20 }
    alert_rule_test:
      - { eval_time: 8m, alertname: FairswitchLcoreBusy, exp_alerts: [] }
      - eval_time: 20m
        alertname: FairswitchLcoreBusy
        exp_alerts:
          - exp_labels: { severity: warning, lcore: "2" }
            exp_annotations:
              summary: Lcore 2 is busy 95% of the time.

  - name: One long stall alerts for five minutes.
    interval: 1m
    input_series:
      - { series: 'fairswitch_lcore_recent_stall_seconds{lcore="2"}', values: 0.001x2 0.05 0.001x9 }
    alert_rule_test:
      - { eval_time: 2m, alertname: FairswitchLcoreStalled, exp_alerts: [] }
      - eval_time: 6m
        alertname: FairswitchLcoreStalled
        exp_alerts:
          - exp_labels: { severity: warning, lcore: "2" }
            exp_annotations:
              summary: Lcore 2 stalled for 50ms.
      - { eval_time: 10m, alertname: FairswitchLcoreStalled, exp_alerts: [] }
