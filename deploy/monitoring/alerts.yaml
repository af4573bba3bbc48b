# Prometheus rules. They expect every node's /metrics under job="freehold". alerts.test.yaml shows when each fires.
groups:
  - name: freehold
    rules:
      - alert: FreeholdDown
        expr: up{job="freehold"} == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} does not answer. Start it, or run `freehold member replace`.'

      - alert: FreeholdNoQuorum
        expr: 2 * freehold_circle_members_connected{role="witness"} <= (freehold_circle_members{role="witness"} > 0)
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.instance }} reaches no majority of the witnesses. Run `freehold doctor` there.'

      - alert: FreeholdQuorumAtRisk
        expr: freehold_circle_members_connected{role="witness"} == floor((freehold_circle_members{role="witness"} > 0) / 2) + 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: 'For {{ $labels.instance }}, one more lost witness stops every run.'

      - alert: FreeholdNoStandby
        expr: freehold_circle_members_connected{role="executor"} < 2
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} sees fewer than two executors, so none could take runs over.'

      - alert: FreeholdNotReady
        expr: freehold_ready == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.instance }} takes no work. Its disk is full, or a write has failed and it needs a restart.'

      - alert: FreeholdDiskFilling
        expr: predict_linear(freehold_disk_free_bytes[1h], 24 * 3600) < 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: 'The disk of {{ $labels.instance }} will be full within a day. Enlarge it, or set a retention.'

      - alert: FreeholdSlowDisk
        expr: histogram_quantile(0.99, rate(freehold_fsync_seconds_bucket[5m])) > 0.25
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: 'Syncs at {{ $labels.instance }} are slow, and every step waits for one.'

      - alert: FreeholdFailover
        expr: increase(freehold_takeovers_total{basis=~"timeout|fork"}[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} has taken runs over by {{ $labels.basis }}. Find out what became of their executor.'

      - alert: FreeholdRunHalted
        expr: increase(freehold_halts_total[1h]) > 0
        labels: { severity: critical }
        annotations:
          summary: 'A run does not replay at {{ $labels.instance }}. Its log names the run, under RUN_HALTED.'

      - alert: FreeholdDeliveriesFailing
        expr: rate(freehold_deliveries_total{outcome="failed"}[5m]) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: 'Workflow code keeps failing to run at {{ $labels.instance }}. Its log says why.'

      - alert: FreeholdBacklog
        expr: freehold_waiting_runs > 1000
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: 'Runs queue at {{ $labels.instance }}. Raise executor.concurrency, or start the app that they wait for.'

      - alert: FreeholdLedgerStalled
        expr: freehold_ledger_pending_blocks > 0 and changes(freehold_ledger_final_blocks[5m]) == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: 'Nothing becomes final at {{ $labels.instance }}, so takeovers and approvals wait.'

      - alert: FreeholdGatewayOutcomeUnknown
        expr: |
          increase(freehold_gateway_decisions_total{reason="OUTCOME_UNKNOWN"}[15m]) > 0
          or (freehold_gateway_decisions_total{reason="OUTCOME_UNKNOWN"} unless freehold_gateway_decisions_total offset 15m)
        labels: { severity: critical }
        annotations:
          summary: 'A call to {{ $labels.upstream }} may or may not have had its effect. See `freehold gateway log`.'

      - alert: FreeholdWakesLate
        expr: histogram_quantile(0.99, rate(freehold_wake_lateness_seconds_bucket[5m])) > 5
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} wakes its customers late, and their receipts show it.'

      - alert: FreeholdCustodyMissing
        expr: |
          increase(freehold_custody_challenges_total{outcome="missing"}[1h]) > 0
          or (freehold_custody_challenges_total{outcome="missing"} > 0 unless freehold_custody_challenges_total offset 1h)
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.instance }} has lost data that it holds under contract.'

      - alert: FreeholdIndexBehind
        expr: freehold_index_backlog > 1000
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: 'The lists of {{ $labels.instance }} are out of date.'
