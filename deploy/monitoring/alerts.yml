groups:
  - name: hindcast
    rules:
      - alert: HindcastNodeDown
        expr: up{job="hindcast"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer. Look at `journalctl -u hindcast`."
      - alert: HindcastFeedDown
        expr: hindcast_feed_up == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot record the feed of {{ $labels.channel }}. `hindcast status` says why."
      - alert: HindcastFeedDamaged
        expr: increase(hindcast_feed_continuity_errors_total[5m]) > 10
        labels: {severity: warning}
        annotations:
          summary: "The feed of {{ $labels.channel }} loses packets. Check its network, and run `hindcast doctor`."
      - alert: HindcastVideoOutOfReach
        expr: min by (channel, id) (hindcast_slices_without_copy) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No running node has some of {{ $labels.channel }}. Start the recorders that are down."
      - alert: HindcastShortOfCopies
        expr: max by (channel, id) (hindcast_slices_short_of_copies) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Slices of {{ $labels.channel }} have too few copies. Add a recorder, or space."
      - alert: HindcastRepairStalled
        expr: hindcast_repair_backlog_bytes > 1e8 and delta(hindcast_repair_backlog_bytes[10m]) >= 0 and hindcast_repair_waiting_bytes == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is not catching up with {{ $labels.channel }}. Check its link and its disk."
      - alert: HindcastDiskNearlyFull
        expr: hindcast_disk_room_bytes < 2e9 or hindcast_disk_used_bytes / hindcast_disk_quota_bytes > 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is nearly out of room. Free some, raise its quota, or add a recorder."
      - alert: HindcastShortOfZones
        expr: max by (channel, id) (hindcast_slices_short_of_zones) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Slices of {{ $labels.channel }} have two copies in one zone. Add a recorder in another zone."
      - alert: HindcastNoPeers
        expr: hindcast_peers == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has no peer. Run `hindcast doctor` on it."
      - alert: HindcastSlowSeeks
        expr: histogram_quantile(0.95, rate(hindcast_seek_seconds_bucket[10m])) > 2
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Seeks on {{ $labels.instance }} take over 2 s. Look for a slow or frozen recorder."
