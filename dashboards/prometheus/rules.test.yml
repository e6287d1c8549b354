# promtool test rules dashboards/prometheus/rules.test.yml
rule_files: [rules.yml]
tests:
  - name: a monitor that was never scraped is down
    alert_rule_test:
      - eval_time: 3m
        alertname: AftermatchDown
        exp_alerts:
          - exp_labels: { job: aftermatch, severity: critical }
            exp_annotations: { summary: The monitor does not answer. }
  - name: a short blind spell is quiet, and a long one is not
    interval: 1m
    input_series:
      - { series: aftermatch_ready, values: 0x3 1 0x10 }
    alert_rule_test:
      - { eval_time: 9m, alertname: AftermatchBlind }
      - eval_time: 10m
        alertname: AftermatchBlind
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: The monitor could not detect an earthquake now; /readyz says why.
  - name: channels are judged by their share
    interval: 1m
    input_series:
      - { series: 'aftermatch_channel_live{channel="a"}', values: 1x40 }
      - { series: 'aftermatch_channel_live{channel="b"}', values: 1x40 }
      - { series: 'aftermatch_channel_live{channel="c"}', values: 1x19 0x20 }
      - { series: 'aftermatch_channel_live{channel="d"}', values: 0x40 }
    alert_rule_test:
      - { eval_time: 19m, alertname: AftermatchChannelsDown }
      - eval_time: 36m
        alertname: AftermatchChannelsDown
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations: { summary: Only 50% of the channels are live. }
  - name: a faulty channel is named with its kind of fault
    interval: 1m
    input_series:
      - { series: 'aftermatch_channel_left_out{channel="a",kind="dead"}', values: 1x10 }
    alert_rule_test:
      - eval_time: 6m
        alertname: AftermatchSensorFault
        exp_alerts:
          - exp_labels: { severity: warning, channel: a, kind: dead }
            exp_annotations:
              summary: a is left out of events (dead); /readyz has the size of the fault.
