groups:
  - name: dense
    rules:
      - alert: DenseDown
        expr: up{job="dense"} == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The estimator does not answer. See: journalctl -u dense-serve"}
      - alert: DenseSourceSilent
        expr: dense_source_receiving == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "No frames come from {{ $labels.source }}."}
      - alert: DenseEstimatesUnusable
        expr: >
          sum without (status) (rate(dense_frames_total{status=~"stale|unreliable"}[2m]))
          / sum without (status) (rate(dense_frames_total[2m])) > 0.5
        for: 2m
        labels: {severity: critical}
        annotations: {summary: Most estimates are stale or unreliable. /health says why.}
      - alert: DenseFramesLate
        expr: rate(dense_late_frames_total[5m]) / rate(dense_latency_seconds_count[5m]) > 0.01
        for: 10m
        labels: {severity: warning}
        annotations: {summary: Over 1 % of frames are answered after the next is due.}
      - alert: DenseFramesDropped
        expr: rate(dense_dropped_frames_total[2m]) > 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Frames get no estimate: {{ $labels.reason }}."}
      - alert: DenseAnchorOld
        # The gauge is absent while there is no anchor, so the second part looks for a server that has run without one.
        expr: >
          dense_anchor_age_seconds > 1800
          or (
            up{job="dense"} == 1 and up{job="dense"} offset 30m
            unless on (job, instance) min_over_time(dense_anchor_age_seconds[30m]) <= 1800
          )
        labels: {severity: warning}
        annotations: {summary: No snapshot has been used for half an hour. Check the state estimator's export.}
      - alert: DenseFarFromSnapshots
        expr: dense_anchor_disagreement{measure="times_expected"} > 2
        for: 30m
        labels: {severity: warning}
        annotations: {summary: "The model is further from the snapshots than its bands allow. Look for an unreported outage, or calibrate."}
      - alert: DenseTrip
        expr: increase(dense_events_total[5m]) > 0
        labels: {severity: info}
        annotations: {summary: "A {{ $labels.kind }} has tripped. /events names it."}
      - alert: DenseDisturbance
        expr: increase(dense_other_events_total{kind=~"split|fault|island"}[5m]) > 0
        labels: {severity: info}
        annotations: {summary: "The PMUs show an event of the kind {{ $labels.kind }}. /events names it."}
      - alert: DenseClientDropped
        expr: increase(dense_dropped_clients_total[5m]) > 0
        labels: {severity: warning}
        annotations: {summary: "A client of the published stream {{ $labels.reason }}, and was dropped."}
