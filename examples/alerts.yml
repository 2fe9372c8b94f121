# Prometheus alert rules for lwgate. They expect the scrape job to be named lwgate.
# docs/alerts.md shows how to load them.
groups:
  - name: lwgate-gateway
    rules:
      - alert: LwgateDown
        expr: up{job="lwgate"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The gateway at {{ $labels.instance }} does not answer"

      - alert: LwgateNotScraped
        expr: absent(up{job="lwgate"})
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Prometheus has no scrape job named lwgate"

      - alert: LwgateRestarting
        expr: resets(lwgate_uptime_seconds[30m]) >= 3
        labels: {severity: warning}
        annotations:
          summary: "The gateway at {{ $labels.instance }} keeps restarting"

      - alert: LwgateDriverDown
        expr: lwgate_driver_state == 2
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The driver {{ $labels.driver }} does not answer"

      - alert: LwgateBusFailing
        expr: lwgate_bus_healthy == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "[{{ $labels.bus }}] has a fault; the status page gives the cause"

      - alert: LwgateRival
        expr: lwgate_health_rival == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The gateway at {{ $labels.instance }} gives way to another on the same driver"

      - alert: LwgateNotSaved
        expr: lwgate_health_not_saved == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The gateway at {{ $labels.instance }} cannot save what operators have switched"

      - alert: LwgateResultsFailing
        expr: >-
          increase(lwgate_results_write_failures_total[5m]) > 0
          or increase(lwgate_results_dir_write_failures_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The cycle {{ $labels.name }} cannot write its results file"

      # A camera may take a picture only now and then, so this looks further back.
      - alert: LwgatePicturesFailing
        expr: increase(lwgate_images_failed_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The gateway at {{ $labels.instance }} could not save a picture"

      - alert: LwgateClockNotSet
        expr: lwgate_health_clock_not_set == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The clock at {{ $labels.instance }} is not set, so readings have wrong times"

  - name: lwgate-channels
    rules:
      # A channel's own hysteresis keeps these from flapping, so they need not wait.
      - alert: LwgateAlarm
        expr: lwgate_channel_alarm == 1 or lwgate_channel_alarm == 2
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.channel }} is {{ if eq $value 1.0 }}below{{ else }}above{{ end }} its alarm limit"

      - alert: LwgateWarning
        expr: lwgate_channel_alarm == 4 or lwgate_channel_alarm == 5
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.channel }} is {{ if eq $value 4.0 }}below{{ else }}above{{ end }} its warning limit"

      # Stale, no-device, out-of-range or no-signal. LwgateDriverDown speaks for link-down.
      - alert: LwgateChannelFault
        expr: lwgate_channel_quality >= 3 <= 7 != 4
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.channel }} has no good reading, so its limits are not being watched"

      # This count leaves out the channels that are out of service.
      - alert: LwgateStopped
        expr: lwgate_channels{quality="stopped"} > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} channels at {{ $labels.instance }} are stopped"

      # A scrape with `match` leaves channels out. These two notice those from the totals.
      - alert: LwgateAlarmElsewhere
        expr: >
          lwgate_health_alarm == 1
          unless on (job, instance) lwgate_channel_alarm > 0 != 3
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "A channel at {{ $labels.instance }} is beyond a limit; the status page names it"

      - alert: LwgateFaultElsewhere
        expr: >
          sum by (job, instance) (lwgate_channels{quality=~"stale|no-device|out-of-range|no-signal"}) > 0
          unless on (job, instance) lwgate_channel_quality >= 3 <= 7 != 4
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} channels at {{ $labels.instance }} have no good reading"
