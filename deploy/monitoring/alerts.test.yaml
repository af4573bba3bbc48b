# promtool test rules alerts.test.yaml. Each alert fires for the instance `bad`, and not for `good`.
rule_files: [alerts.yaml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="freehold",instance="bad"}', values: 0x60 }
      - { series: 'up{job="freehold",instance="good"}', values: 1x60 }
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="FreeholdDown", alertstate="firing"})
        eval_time: 50m
        exp_samples: [{ labels: '{instance="bad"}', value: 1 }]
  - interval: 1m
    input_series:
      - { series: 'freehold_circle_members{role="witness",instance="bad"}', values: 4x60 }
      - { series: 'freehold_circle_members{role="witness",instance="good"}', values: 4x60 }
      - { series: 'freehold_circle_members_connected{role="witness",instance="bad"}', values: 2x60 }
      - { series: 'freehold_circle_members_connected{role="witness",instance="good"}', values: 3x60 }
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="FreeholdNoQuorum", alertstate="firing"})
        eval_time: 50m
        exp_samples: [{ labels: '{instance="bad"}', value: 1 }]
  - interval: 1m
    input_series:
      - { series: 'freehold_circle_members{role="witness",instance="bad"}', values: 3x60 }
      - { series: 'freehold_circle_members{role="witness",instance="good"}', values: 3x60 }
      - { series: 'freehold_circle_members_connected{role="witness",instance="bad"}', values: 2x60 }
      - { series: 'freehold_circle_members_connected{role="witness",instance="good"}', values: 3x60 }
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="FreeholdQuorumAtRisk", alertstate="firing"})
        eval_time: 50m
        exp_samples: [{ labels: '{instance="bad"}', value: 1 }]
  - interval: 1m
    input_series:
      - { series: 'freehold_circle_members_connected{role="executor",instance="bad"}', values: 1x60 }
      - { series: 'freehold_circle_members_connected{role="executor",instance="good"}', values: 2x60 }
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="FreeholdNoStandby", alertstate="firing"})
        eval_time: 50m
        exp_samples: [{ labels: '{instance="bad"}', value: 1 }]
  - interval: 1m
    input_series:
      - { series: 'freehold_ready{instance="bad"}', values: 0x60 }
      - { series: 'freehold_ready{instance="good"}', values: 1x60 }
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="FreeholdNotReady", alertstate="firing"})
        eval_time: 50m
        exp_samples: [{ labels: '{instance="bad"}', value: 1 }]
  - interval: 1m
    input_series:
      - { series: 'freehold_disk_free_bytes{instance="bad"}', values: 100000-100x60 }
      - { series: 'freehold_disk_free_bytes{instance="good"}', values: 100000-1x60 }
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="FreeholdDiskFilling", alertstate="firing"})
        eval_time: 50m
        exp_samples: [{ labels: '{instance="bad"}', value: 1 }]
  - interval: 1m
    input_series:
      - { series: 'freehold_fsync_seconds_bucket{le="0.25",instance="bad"}', values: 0+5x60 }
      - { series: 'freehold_fsync_seconds_bucket{le="0.25",instance="good"}', values: 0+10x60 }
      - { series: 'freehold_fsync_seconds_bucket{le="1",instance="bad"}', values: 0+10x60 }
      - { series: 'freehold_fsync_seconds_bucket{le="1",instance="good"}', values: 0+10x60 }
      - { series: 'freehold_fsync_seconds_bucket{le="+Inf",instance="bad"}', values: 0+10x60 }
      - { series: 'freehold_fsync_seconds_bucket{le="+Inf",instance="good"}', values: 0+10x60 }
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="FreeholdSlowDisk", alertstate="firing"})
        eval_time: 50m
        exp_samples: [{ labels: '{instance="bad"}', value: 1 }]
  - interval: 1m
    input_series:
      - { series: 'freehold_takeovers_total{basis="timeout",instance="bad"}', values: 0x45 1x14 }
      - { series: 'freehold_takeovers_total{basis="timeout",instance="good"}', values: 1x60 }
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="FreeholdFailover", alertstate="firing"})
        eval_time: 50m
        exp_samples: [{ labels: '{instance="bad"}', value: 1 }]
  - interval: 1m
    input_series:
      - { series: 'freehold_halts_total{instance="bad"}', values: 0x45 1x14 }
      - { series: 'freehold_halts_total{instance="good"}', values: 1x60 }
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="FreeholdRunHalted", alertstate="firing"})
        eval_time: 50m
        exp_samples: [{ labels: '{instance="bad"}', value: 1 }]
  - interval: 1m
    input_series:
      - { series: 'freehold_deliveries_total{outcome="failed",instance="bad"}', values: 0+60x60 }
      - { series: 'freehold_deliveries_total{outcome="failed",instance="good"}', values: 0+1x60 }
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="FreeholdDeliveriesFailing", alertstate="firing"})
        eval_time: 50m
        exp_samples: [{ labels: '{instance="bad"}', value: 1 }]
  - interval: 1m
    input_series:
      - { series: 'freehold_waiting_runs{instance="bad"}', values: 2000x60 }
      - { series: 'freehold_waiting_runs{instance="good"}', values: 10x60 }
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="FreeholdBacklog", alertstate="firing"})
        eval_time: 50m
        exp_samples: [{ labels: '{instance="bad"}', value: 1 }]
  - interval: 1m
    input_series:
      - { series: 'freehold_ledger_pending_blocks{instance="bad"}', values: 3x60 }
      - { series: 'freehold_ledger_pending_blocks{instance="good"}', values: 3x60 }
      - { series: 'freehold_ledger_final_blocks{instance="bad"}', values: 7x60 }
      - { series: 'freehold_ledger_final_blocks{instance="good"}', values: 7+1x60 }
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="FreeholdLedgerStalled", alertstate="firing"})
        eval_time: 50m
        exp_samples: [{ labels: '{instance="bad"}', value: 1 }]
  - interval: 1m
    input_series:
      - {
          series: 'freehold_gateway_decisions_total{reason="OUTCOME_UNKNOWN",instance="bad"}',
          values: _x45 1x14,
        }
      - { series: 'freehold_gateway_decisions_total{reason="OUTCOME_UNKNOWN",instance="good"}', values: 1x60 }
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="FreeholdGatewayOutcomeUnknown", alertstate="firing"})
        eval_time: 50m
        exp_samples: [{ labels: '{instance="bad"}', value: 1 }]
  - interval: 1m
    input_series:
      - { series: 'freehold_wake_lateness_seconds_bucket{le="5",instance="bad"}', values: 0+5x60 }
      - { series: 'freehold_wake_lateness_seconds_bucket{le="5",instance="good"}', values: 0+10x60 }
      - { series: 'freehold_wake_lateness_seconds_bucket{le="60",instance="bad"}', values: 0+10x60 }
      - { series: 'freehold_wake_lateness_seconds_bucket{le="60",instance="good"}', values: 0+10x60 }
      - { series: 'freehold_wake_lateness_seconds_bucket{le="+Inf",instance="bad"}', values: 0+10x60 }
      - { series: 'freehold_wake_lateness_seconds_bucket{le="+Inf",instance="good"}', values: 0+10x60 }
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="FreeholdWakesLate", alertstate="firing"})
        eval_time: 50m
        exp_samples: [{ labels: '{instance="bad"}', value: 1 }]
  - interval: 1m
    input_series:
      - { series: 'freehold_custody_challenges_total{outcome="missing",instance="bad"}', values: _x45 1x14 }
      - { series: 'freehold_custody_challenges_total{outcome="missing",instance="good"}', values: 0x60 }
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="FreeholdCustodyMissing", alertstate="firing"})
        eval_time: 50m
        exp_samples: [{ labels: '{instance="bad"}', value: 1 }]
  - interval: 1m
    input_series:
      - { series: 'freehold_index_backlog{instance="bad"}', values: 2000x60 }
      - { series: 'freehold_index_backlog{instance="good"}', values: 10x60 }
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="FreeholdIndexBehind", alertstate="firing"})
        eval_time: 50m
        exp_samples: [{ labels: '{instance="bad"}', value: 1 }]
