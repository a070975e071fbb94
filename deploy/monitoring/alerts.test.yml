# For `promtool test rules`.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'hindcast_feed_up{instance="a", channel="news"}', values: '1 1 0 0 0'}
    alert_rule_test:
      - {eval_time: 1m, alertname: HindcastFeedDown, exp_alerts: []}
      - eval_time: 3m
        alertname: HindcastFeedDown
        exp_alerts:
          - exp_labels: {instance: a, channel: news, severity: critical}
            exp_annotations:
              summary: "a cannot record the feed of news. `hindcast status` says why."
  - interval: 1m
    input_series:
      - {series: 'hindcast_slices_short_of_copies{instance="a", channel="news"}', values: '0 4x9'}
      - {series: 'hindcast_slices_short_of_copies{instance="b", channel="news"}', values: '0 4x9'}
    alert_rule_test:
      - {eval_time: 1m, alertname: HindcastShortOfCopies, exp_alerts: []}
      - eval_time: 7m
        alertname: HindcastShortOfCopies
        exp_alerts:
          - exp_labels: {channel: news, severity: warning}
            exp_annotations:
              summary: "Slices of news have too few copies. Add a recorder, or space."
  - interval: 1m
    input_series:
      - {series: 'hindcast_disk_used_bytes{instance="a"}', values: '10 90x9'}
      - {series: 'hindcast_disk_quota_bytes{instance="a"}', values: '100x10'}
    alert_rule_test:
      - {eval_time: 1m, alertname: HindcastDiskNearlyFull, exp_alerts: []}
      - eval_time: 7m
        alertname: HindcastDiskNearlyFull
        exp_alerts:
          - exp_labels: {instance: a, severity: warning}
            exp_annotations:
              summary: "a is nearly out of room. Free some, raise its quota, or add a recorder."
