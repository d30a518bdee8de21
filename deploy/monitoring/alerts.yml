groups:
  - name: tockd
    rules:
      - alert: TockdUnsynchronised
        expr: tockd_synchronised == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: Replies say that they are unsynchronised. See `tockd status`.
      - alert: TockdHoldover
        expr: tockd_alarm{kind="holdover"} == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: No source is in use, and the error bound is growing. Check the antenna and the upstreams.
      - alert: TockdSourcesJumped
        expr: tockd_alarm{kind="jump"} == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The sources contradict the clock, and will be followed after the stepout. Compare with another server.
      - alert: TockdFalseticker
        expr: tockd_source_falseticker == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: A source disagrees with the others. Mend it or remove it.
      - alert: TockdSourceFailing
        expr: tockd_alarm{kind="source"} == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: A source or its pulse is not delivering. `tockd status` says which, and why.
      - alert: TockdReceiverFault
        expr: tockd_alarm{kind="receiver"} == 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: A receiver reports a bad antenna, jamming or spoofing. See `tockd status`.
      - alert: TockdReloadRefused
        expr: tockd_alarm{kind="reload"} == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The server runs on its old settings, and a restart would fail. `tockd check` says what to mend.
      - alert: TockdRingDrops
        expr: rate(tockd_xdp_dropped_total[5m]) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Requests find the rings full. Add queues and cores, or set xdp.answer_in_kernel.
      - alert: TockdQueueFailed
        expr: max_over_time(tockd_alarm{kind="xdp"}[5m]) == 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: An AF_XDP queue keeps failing, and the sockets answer for it. See `tockd status`.
      - alert: TockdWorkerDrops
        expr: sum without (outcome, path, worker) (rate(tockd_requests_total{outcome=~"too_old|send_failed"}[5m])) > 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Requests go stale or cannot be sent. Check the load and the routes.
      - alert: TockdHardwareStampsLost
        expr: tockd_hardware_stamps == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: A card that should stamp packets does not. Check its driver, and other users of its clock.
      - alert: TockdLeapFileExpiring
        expr: tockd_leap_file_expiry_timestamp_seconds - time() < 28 * 86400
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The leap file expires within four weeks. Update tzdata.
      - alert: TockdCertificateExpiring
        expr: tockd_nts_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: The NTS certificate expires within two weeks. Renew it.
      - alert: TockdDown
        expr: up{job="tockd"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: The server cannot be scraped. See `systemctl status tockd`.
