# Prometheus alert rules for tailor serve. Test them with
# "promtool test rules alerts_test.yml".
groups:
  - name: tailor
    rules:
      - alert: TailorDown
        expr: up{job="tailor"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "tailor serve at {{ $labels.instance }} does not answer."
      - alert: TailorUnhealthy
        expr: tailor_healthy == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "tailor serve at {{ $labels.instance }} cannot use its bus or its disk. /healthz says why."
      - alert: TailorSwitchUnowned
        expr: max by (switch) (tailor_switch_owned) == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "No process owns {{ $labels.switch }}. It has stopped dialling in, or NATS has no quorum. If it is gone for good, run tailor forget."
      - alert: TailorSwitchDisconnected
        expr: max by (switch) (tailor_switch_connected) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.switch }} is disconnected. tailor status shows the last error."
      - alert: TailorQueueStuck
        expr: max by (switch) (tailor_queue_depth) > 0 and sum by (switch) (rate(tailor_messages_total[2m])) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Messages for {{ $labels.switch }} are waiting and none is answered."
      - alert: TailorSlowUpdates
        expr: histogram_quantile(0.99, sum by (switch, le) (rate(tailor_latency_seconds_bucket[5m]))) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Updates of {{ $labels.switch }} take over a second."
      - alert: TailorTableNearlyFull
        expr: max by (switch) (tailor_occupancy_ratio) > 0.95
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A table of {{ $labels.switch }} is over 95% full."
      - alert: TailorRejections
        expr: sum by (switch) (increase(tailor_mods_rejected_total[5m]) + increase(tailor_dead_letters_total[5m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "Mods for {{ $labels.switch }} were rejected. See the results, and tailor dump --dead."
      - alert: TailorFlapping
        expr: sum by (switch) (increase(tailor_recoveries_total[15m])) > 5
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.switch }} keeps reconnecting or changing owner."
      - alert: TailorProfileStale
        expr: |
          abs(log2(
            (sum by (switch) (increase(tailor_batch_observed_seconds_total[1h])) > 10)
            / sum by (switch) (increase(tailor_batch_predicted_seconds_total[1h]))
          )) > 1
        for: 30m
        labels: {severity: info}
        annotations:
          summary: "The profile of {{ $labels.switch }} is wrong by a factor of two. Run tailor profile again."
