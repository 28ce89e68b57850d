rule_files: [alerts.yml]
tests:
  # s1 is healthy and has a standby; s2 has every fault.
  - interval: 1m
    input_series:
      - {series: 'up{job="tailor",instance="a"}', values: 1x120}
      - {series: 'up{job="tailor",instance="b"}', values: 0x120}
      - {series: 'tailor_healthy{instance="a"}', values: 1x120}
      - {series: 'tailor_healthy{instance="c"}', values: 0x120}
      - {series: 'tailor_switch_connected{switch="s1",instance="c"}', values: 0x120}
      - {series: 'tailor_switch_owned{switch="s1",instance="a"}', values: 1x120}
      - {series: 'tailor_switch_owned{switch="s1",instance="c"}', values: 0x120}
      - {series: 'tailor_switch_owned{switch="s2"}', values: 0x120}
      - {series: 'tailor_switch_connected{switch="s1"}', values: 1x120}
      - {series: 'tailor_switch_connected{switch="s2"}', values: 0x120}
      - {series: 'tailor_queue_depth{switch="s1"}', values: 3x120}
      - {series: 'tailor_queue_depth{switch="s2"}', values: 3x120}
      - {series: 'tailor_messages_total{switch="s1"}', values: 0+9x120}
      - {series: 'tailor_messages_total{switch="s2"}', values: 9x120}
      - {series: 'tailor_latency_seconds_bucket{switch="s1",le="1"}', values: 0+9x120}
      - {series: 'tailor_latency_seconds_bucket{switch="s1",le="+Inf"}', values: 0+9x120}
      - {series: 'tailor_latency_seconds_bucket{switch="s2",le="1"}', values: 0x120}
      - {series: 'tailor_latency_seconds_bucket{switch="s2",le="5"}', values: 0+9x120}
      - {series: 'tailor_latency_seconds_bucket{switch="s2",le="+Inf"}', values: 0+9x120}
      - {series: 'tailor_occupancy_ratio{switch="s1"}', values: 0.5x120}
      - {series: 'tailor_occupancy_ratio{switch="s2"}', values: 0.99x120}
      - {series: 'tailor_mods_rejected_total{switch="s1"}', values: 4x120}
      - {series: 'tailor_dead_letters_total{switch="s1"}', values: 0x120}
      - {series: 'tailor_mods_rejected_total{switch="s2"}', values: 0x120}
      - {series: 'tailor_dead_letters_total{switch="s2"}', values: 0+1x120}
      - {series: 'tailor_recoveries_total{switch="s1"}', values: 1x120}
      - {series: 'tailor_recoveries_total{switch="s2"}', values: 0+1x120}
      - {series: 'tailor_batch_observed_seconds_total{switch="s1"}', values: 0+5x120}
      - {series: 'tailor_batch_predicted_seconds_total{switch="s1"}', values: 0+4x120}
      - {series: 'tailor_batch_observed_seconds_total{switch="s2"}', values: 0+5x120}
      - {series: 'tailor_batch_predicted_seconds_total{switch="s2"}', values: 0+1x120}
    promql_expr_test:
      - expr: count by (alertname, switch, instance) (ALERTS{alertstate="firing"})
        eval_time: 100m
        exp_samples:
          - {labels: '{alertname="TailorDown",instance="b"}', value: 1}
          - {labels: '{alertname="TailorUnhealthy",instance="c"}', value: 1}
          - {labels: '{alertname="TailorSwitchUnowned",switch="s2"}', value: 1}
          - {labels: '{alertname="TailorSwitchDisconnected",switch="s2"}', value: 1}
          - {labels: '{alertname="TailorQueueStuck",switch="s2"}', value: 1}
          - {labels: '{alertname="TailorSlowUpdates",switch="s2"}', value: 1}
          - {labels: '{alertname="TailorTableNearlyFull",switch="s2"}', value: 1}
          - {labels: '{alertname="TailorRejections",switch="s2"}', value: 1}
          - {labels: '{alertname="TailorFlapping",switch="s2"}', value: 1}
          - {labels: '{alertname="TailorProfileStale",switch="s2"}', value: 1}
