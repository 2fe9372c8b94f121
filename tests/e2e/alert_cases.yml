# Cases for `promtool test rules`. A series has one value a minute, and 1x5 is six times 1.
rule_files: [../../examples/alerts.yml]

tests:
  - name: a gateway that goes away
    interval: 1m
    input_series:
      - {series: 'up{job="lwgate", instance="g"}', values: 1 0 1 0x5}
    alert_rule_test:
      - eval_time: 1m
        alertname: LwgateDown
      - eval_time: 4m
        alertname: LwgateDown
        exp_alerts:
          - exp_labels: {severity: critical, job: lwgate, instance: g}
            exp_annotations: {summary: "The gateway at g does not answer"}
      - eval_time: 8m
        alertname: LwgateNotScraped

  - name: a scrape job of another name
    interval: 1m
    input_series:
      - {series: 'up{job="other"}', values: 1x9}
    alert_rule_test:
      - eval_time: 6m
        alertname: LwgateNotScraped
        exp_alerts:
          - exp_labels: {severity: critical, job: lwgate}
            exp_annotations: {summary: "Prometheus has no scrape job named lwgate"}

  - name: one restart, and then many
    interval: 1m
    input_series:
      - {series: 'lwgate_uptime_seconds{instance="g"}', values: 500 9 69 8 7 6}
    alert_rule_test:
      - eval_time: 2m
        alertname: LwgateRestarting
      - eval_time: 5m
        alertname: LwgateRestarting
        exp_alerts:
          - exp_labels: {severity: warning, instance: g}
            exp_annotations: {summary: "The gateway at g keeps restarting"}

  - name: faults of the gateway's own parts
    interval: 1m
    input_series:
      - {series: 'lwgate_driver_state{driver="dead"}', values: 2x15}
      - {series: 'lwgate_driver_state{driver="shared"}', values: 3x15}
      - {series: 'lwgate_bus_healthy{bus="history"}', values: 0x15}
      - {series: 'lwgate_bus_healthy{bus="http"}', values: 1x15}
      - {series: 'lwgate_health_clock_not_set{instance="g"}', values: 1x15}
    alert_rule_test:
      - eval_time: 2m
        alertname: LwgateDriverDown
        exp_alerts:
          - exp_labels: {severity: critical, driver: dead}
            exp_annotations: {summary: "The driver dead does not answer"}
      - eval_time: 2m
        alertname: LwgateBusFailing
        exp_alerts:
          - exp_labels: {severity: warning, bus: history}
            exp_annotations: {summary: "[history] has a fault; the status page gives the cause"}
      - eval_time: 9m
        alertname: LwgateClockNotSet
      - eval_time: 10m
        alertname: LwgateClockNotSet
        exp_alerts:
          - exp_labels: {severity: warning, instance: g}
            exp_annotations: {summary: "The clock at g is not set, so readings have wrong times"}

  - name: a rival, and a full disk
    interval: 1m
    input_series:
      - {series: 'lwgate_health_rival{instance="g"}', values: 0 1 1}
      - {series: 'lwgate_health_not_saved{instance="g"}', values: 0 1 1}
      - {series: 'lwgate_results_write_failures_total{name="survey"}', values: 3 3 60}
      - {series: 'lwgate_results_dir_write_failures_total{name="daily"}', values: 0 0 1}
      - {series: 'lwgate_images_failed_total{instance="g"}', values: 3 3 4}
    alert_rule_test:
      - eval_time: 1m
        alertname: LwgateResultsFailing
      - eval_time: 2m
        alertname: LwgateResultsFailing
        exp_alerts:
          - exp_labels: {severity: warning, name: survey}
            exp_annotations: {summary: "The cycle survey cannot write its results file"}
          - exp_labels: {severity: warning, name: daily}
            exp_annotations: {summary: "The cycle daily cannot write its results file"}
      - eval_time: 1m
        alertname: LwgatePicturesFailing
      - eval_time: 2m
        alertname: LwgatePicturesFailing
        exp_alerts:
          - exp_labels: {severity: warning, instance: g}
            exp_annotations: {summary: "The gateway at g could not save a picture"}
      - eval_time: 1m
        alertname: LwgateRival
      - eval_time: 2m
        alertname: LwgateRival
        exp_alerts:
          - exp_labels: {severity: warning, instance: g}
            exp_annotations: {summary: "The gateway at g gives way to another on the same driver"}
      - eval_time: 2m
        alertname: LwgateNotSaved
        exp_alerts:
          - exp_labels: {severity: warning, instance: g}
            exp_annotations: {summary: "The gateway at g cannot save what operators have switched"}

  - name: a channel that passes through every alarm code
    interval: 1m
    input_series:
      - {series: 'lwgate_channel_alarm{channel="t"}', values: 0 5 2 3 4 1}
    alert_rule_test:
      - eval_time: 1m
        alertname: LwgateAlarm
      - eval_time: 1m
        alertname: LwgateWarning
        exp_alerts:
          - exp_labels: {severity: warning, channel: t}
            exp_annotations: {summary: "t is above its warning limit"}
      - eval_time: 2m
        alertname: LwgateAlarm
        exp_alerts:
          - exp_labels: {severity: critical, channel: t}
            exp_annotations: {summary: "t is above its alarm limit"}
      - eval_time: 3m
        alertname: LwgateAlarm
      - eval_time: 3m
        alertname: LwgateWarning
      - eval_time: 4m
        alertname: LwgateWarning
        exp_alerts:
          - exp_labels: {severity: warning, channel: t}
            exp_annotations: {summary: "t is below its warning limit"}
      - eval_time: 5m
        alertname: LwgateAlarm
        exp_alerts:
          - exp_labels: {severity: critical, channel: t}
            exp_annotations: {summary: "t is below its alarm limit"}

  - name: a fault that changes its kind, beside channels that have none
    interval: 1m
    input_series:
      - {series: 'lwgate_channel_quality{channel="t"}', values: 3 5 6 7}
      - {series: 'lwgate_channel_quality{channel="brief"}', values: 1 1 1 7}
      - {series: 'lwgate_channel_quality{channel="manual"}', values: 2x3}
      - {series: 'lwgate_channel_quality{channel="far"}', values: 4x3}
      - {series: 'lwgate_channel_quality{channel="off"}', values: 8x3}
    alert_rule_test:
      - eval_time: 3m
        alertname: LwgateChannelFault
        exp_alerts:
          - exp_labels: {severity: warning, channel: t}
            exp_annotations: {summary: "t has no good reading, so its limits are not being watched"}

  - name: a stop that was forgotten
    interval: 1m
    input_series:
      - {series: 'lwgate_channels{instance="g", quality="stopped"}', values: 3x40}
    alert_rule_test:
      - eval_time: 29m
        alertname: LwgateStopped
      - eval_time: 30m
        alertname: LwgateStopped
        exp_alerts:
          - exp_labels: {severity: warning, instance: g, quality: stopped}
            exp_annotations: {summary: "3 channels at g are stopped"}

  - name: channels that one scrape leaves out, and another has
    interval: 1m
    input_series:
      - {series: 'lwgate_health_alarm{instance="few"}', values: 1x3}
      - {series: 'lwgate_channels{instance="few", quality="stale"}', values: 2x3}
      - {series: 'lwgate_channel_alarm{instance="few", channel="a"}', values: 3x3}
      - {series: 'lwgate_health_alarm{instance="all"}', values: 1x3}
      - {series: 'lwgate_channels{instance="all", quality="stale"}', values: 1x3}
      - {series: 'lwgate_channel_alarm{instance="all", channel="a"}', values: 2x3}
      - {series: 'lwgate_channel_quality{instance="all", channel="b"}', values: 3x3}
    alert_rule_test:
      - eval_time: 3m
        alertname: LwgateAlarmElsewhere
        exp_alerts:
          - exp_labels: {severity: critical, instance: few}
            exp_annotations: {summary: "A channel at few is beyond a limit; the status page names it"}
      - eval_time: 3m
        alertname: LwgateFaultElsewhere
        exp_alerts:
          - exp_labels: {severity: warning, instance: few}
            exp_annotations: {summary: "2 channels at few have no good reading"}
