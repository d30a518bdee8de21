# Run by `promtool test rules`: each alert is quiet at first, and fires once its cause has lasted.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'tockd_synchronised', values: 1 0+0x30 }
    alert_rule_test:
      - { alertname: TockdUnsynchronised, eval_time: 1m }
      - alertname: TockdUnsynchronised
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: "critical" }
            exp_annotations:
              summary: Replies say that they are unsynchronised. See `tockd status`.
  - interval: 1m
    input_series:
      - { series: 'tockd_alarm{kind="holdover"}', values: 0 1+0x30 }
    alert_rule_test:
      - { alertname: TockdHoldover, eval_time: 1m }
      - alertname: TockdHoldover
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: "warning", kind: "holdover" }
            exp_annotations:
              summary: No source is in use, and the error bound is growing. Check the antenna and the upstreams.
  - interval: 1m
    input_series:
      - { series: 'tockd_alarm{kind="jump"}', values: 0 1+0x30 }
    alert_rule_test:
      - { alertname: TockdSourcesJumped, eval_time: 1m }
      - alertname: TockdSourcesJumped
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: "critical", kind: "jump" }
            exp_annotations:
              summary: The sources contradict the clock, and will be followed after the stepout. Compare with another server.
  - interval: 1m
    input_series:
      - { series: 'tockd_source_falseticker{source="shm:0"}', values: 0 1+0x30 }
    alert_rule_test:
      - { alertname: TockdFalseticker, eval_time: 1m }
      - alertname: TockdFalseticker
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: "warning", source: "shm:0" }
            exp_annotations:
              summary: A source disagrees with the others. Mend it or remove it.
  - interval: 1m
    input_series:
      - { series: 'tockd_xdp_dropped_total', values: 0+100x30 }
    alert_rule_test:
      - { alertname: TockdRingDrops, eval_time: 1m }
      - alertname: TockdRingDrops
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: "warning" }
            exp_annotations:
              summary: Requests find the rings full. Add queues and cores, or set xdp.answer_in_kernel.
  - interval: 1m
    input_series:
      - { series: 'tockd_requests_total{outcome="too_old"}', values: 0+600x30 }
      - { series: 'tockd_requests_total{outcome="time"}', values: 0+9000x30 }
    alert_rule_test:
      - { alertname: TockdWorkerDrops, eval_time: 1m }
      - alertname: TockdWorkerDrops
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: "warning" }
            exp_annotations:
              summary: Requests go stale or cannot be sent. Check the load and the routes.
  - interval: 1m
    input_series:
      - { series: 'tockd_alarm{kind="xdp"}', values: 0 1 0 1 1 0 1 1 1 0 1+0x20 }
    alert_rule_test:
      - { alertname: TockdQueueFailed, eval_time: 5m }
      - alertname: TockdQueueFailed
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: "warning", kind: "xdp" }
            exp_annotations:
              summary: An AF_XDP queue keeps failing, and the sockets answer for it. See `tockd status`.
  - interval: 1m
    input_series:
      - { series: 'tockd_hardware_stamps', values: 1 0+0x30 }
    alert_rule_test:
      - { alertname: TockdHardwareStampsLost, eval_time: 1m }
      - alertname: TockdHardwareStampsLost
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: "warning" }
            exp_annotations:
              summary: A card that should stamp packets does not. Check its driver, and other users of its clock.
  - interval: 1m
    input_series:
      - { series: 'tockd_leap_file_expiry_timestamp_seconds', values: 2419260+0x30 }
    alert_rule_test:
      - { alertname: TockdLeapFileExpiring, eval_time: 1m }
      - alertname: TockdLeapFileExpiring
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: "warning" }
            exp_annotations:
              summary: The leap file expires within four weeks. Update tzdata.
  - interval: 1m
    input_series:
      - { series: 'tockd_nts_certificate_expiry_timestamp_seconds', values: 1209660+0x30 }
    alert_rule_test:
      - { alertname: TockdCertificateExpiring, eval_time: 1m }
      - alertname: TockdCertificateExpiring
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: "critical" }
            exp_annotations:
              summary: The NTS certificate expires within two weeks. Renew it.
  - interval: 1m
    input_series:
      - { series: 'up{job="tockd"}', values: 1 0+0x30 }
    alert_rule_test:
      - { alertname: TockdDown, eval_time: 1m }
      - alertname: TockdDown
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: "critical", job: "tockd" }
            exp_annotations:
              summary: The server cannot be scraped. See `systemctl status tockd`.
  - interval: 1m
    input_series:
      - { series: 'tockd_alarm{kind="source"}', values: 0 1+0x30 }
    alert_rule_test:
      - { alertname: TockdSourceFailing, eval_time: 1m }
      - alertname: TockdSourceFailing
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: "warning", kind: "source" }
            exp_annotations:
              summary: A source or its pulse is not delivering. `tockd status` says which, and why.
  - interval: 1m
    input_series:
      - { series: 'tockd_alarm{kind="receiver"}', values: 0 1+0x30 }
    alert_rule_test:
      - { alertname: TockdReceiverFault, eval_time: 1m }
      - alertname: TockdReceiverFault
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: "warning", kind: "receiver" }
            exp_annotations:
              summary: A receiver reports a bad antenna, jamming or spoofing. See `tockd status`.
  - interval: 1m
    input_series:
      - { series: 'tockd_alarm{kind="reload"}', values: 0 1+0x30 }
    alert_rule_test:
      - { alertname: TockdReloadRefused, eval_time: 1m }
      - alertname: TockdReloadRefused
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: "warning", kind: "reload" }
            exp_annotations:
              summary: The server runs on its old settings, and a restart would fail. `tockd check` says what to mend.
