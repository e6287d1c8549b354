# The monitor's health. Earthquakes are told by its own alerts, which cannot tell of its death.
groups:
  - name: aftermatch
    rules:
      - alert: AftermatchDown
        expr: up{job="aftermatch"} == 0 or absent(up{job="aftermatch"})
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: The monitor does not answer.
      - alert: AftermatchBlind
        expr: aftermatch_ready == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: The monitor could not detect an earthquake now; /readyz says why.
      - alert: AftermatchOverloaded
        expr: min_over_time(aftermatch_processing_lag_seconds[5m]) > 5
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: The detector is falling behind the data. It needs more cores or fewer templates.
      - alert: AftermatchSourceDown
        expr: aftermatch_source_up == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.server }} is not connected."
      - alert: AftermatchStationsRejected
        expr: aftermatch_source_rejected_stations > 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.server }} refuses {{ $value }} stations; /readyz names them."
      - alert: AftermatchChannelsDown
        expr: avg without (channel) (aftermatch_channel_live) < 0.7
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: Only {{ $value | humanizePercentage }} of the channels are live.
      - alert: AftermatchClockSteps
        expr: increase(aftermatch_channel_faults_total{kind="clock_step"}[1h]) > 3
        labels: { severity: warning }
        annotations:
          summary: The clock of {{ $labels.channel }} keeps jumping.
      - alert: AftermatchSensorFault
        expr: aftermatch_channel_left_out == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.channel }} is left out of events ({{ $labels.kind }}); /readyz has the size of the fault."
      - alert: AftermatchAlertsStuck
        expr: aftermatch_alerts_pending > 0
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: Alerts are not reaching {{ $labels.webhook }}; `aftermatch alerts list` says why.
      - alert: AftermatchAlertRefused
        expr: increase(aftermatch_alert_attempts_total{outcome="refused"}[1h]) > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.webhook }} refused an alert; `aftermatch alerts list` has it."
      - alert: AftermatchAgencyDown
        expr: aftermatch_agency_up == 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: The agency's event service does not answer, so no templates come from it.
      - alert: AftermatchShardDown
        expr: aftermatch_shard_up == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: Shard {{ $labels.shard }} is away, and its templates detect nothing.
      - alert: AftermatchShardBehind
        expr: aftermatch_shard_lag_seconds > 60 and aftermatch_shard_up == 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Shard {{ $labels.shard }} is {{ $value | humanizeDuration }} behind.
