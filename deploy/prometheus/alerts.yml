groups:
  - name: pslb
    rules:
      - alert: PslbDown
        # Every other alert needs pslb's own metrics. The second line is for a job with no target.
        expr: |
          up{job=~".*pslb.*"} == 0
          or absent(up{job=~".*pslb.*"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: 'pslb{{ with $labels.instance }} at {{ . }}{{ end }} is down, or refuses the scrape. No arm is assigned, and no other alert can fire.'

      - alert: PslbFileRefused
        expr: pslb_refused_files > 0
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.instance }} could not apply an experiment file. Its log says why.'

      - alert: PslbWebhooksStuck
        expr: pslb_unsent_webhooks > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.instance }} cannot deliver its webhooks.'

      - alert: PslbDecisionReached
        # The per-regime target has no single arm, so the second line covers it.
        expr: |
          max by (experiment, arm) (pslb_recommended_arm) == 1
          or on (experiment) max by (experiment) (pslb_decided) == 1
        labels: {severity: info}
        annotations:
          summary: '{{ $labels.experiment }} has decided{{ with $labels.arm }} on {{ . }}{{ end }}.'

      - alert: PslbDecisionHeld
        expr: |
          max by (experiment, code) (pslb_held) == 1
          unless on (experiment) pslb_state{state="ended"} == 1
        labels: {severity: critical}
        annotations:
          summary: '{{ $labels.experiment }} gives no answer, because its data are broken ({{ $labels.code }}). Its page says what to do.'

      - alert: PslbArmHarmful
        expr: |
          max by (experiment, arm, metric) (pslb_harmful) == 1
          unless on (experiment) pslb_state{state="ended"} == 1
        labels: {severity: critical}
        annotations:
          summary: 'Stop {{ $labels.arm }} in {{ $labels.experiment }}: it is shown to hurt {{ $labels.metric }}.'

      - alert: PslbReadyToShip
        expr: max by (experiment, arm) (pslb_ship_arm) == 1
        labels: {severity: info}
        annotations:
          summary: '{{ $labels.experiment }} can go on with {{ $labels.arm }}: that is the arm to ship or keep, and no guardrail is in the way.'

      - alert: PslbRewardsStopped
        expr: max by (experiment) (pslb_warning{code="rewards_stopped"}) == 1
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.experiment }} gets events but no more rewards. Check what reports them.'

      - alert: PslbRegimeChange
        expr: max by (experiment) (increase(pslb_changepoints_total[15m])) > 0
        labels: {severity: info}
        annotations:
          summary: 'Conditions changed in {{ $labels.experiment }}. The decision allows for that.'

      - alert: PslbStreamStalled
        # Includes an experiment that has never had an event, whose timestamp is 0.
        expr: |
          time() - max by (experiment) (pslb_last_event_timestamp_seconds) > 900
          unless on (experiment) pslb_decided == 1
          unless on (experiment) pslb_state{state="running"} == 0
          unless on (experiment) pslb_served_arm == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.experiment }} is undecided and gets no events. Check its producers.'

      - alert: PslbSampleRatioMismatch
        expr: max by (experiment) (pslb_warning{code="sample_ratio_mismatch"}) == 1
        labels: {severity: critical}
        annotations:
          summary: 'The arms of {{ $labels.experiment }} do not get their planned traffic. Look for lost events.'

      - alert: PslbAssumptionContradicted
        # The first codes bear only on the proved verdicts, on which a plan's answer does not rest.
        expr: |
          (
            max by (experiment, code) (
              pslb_warning{code=~"gap_exceeded|mean_out_of_range|too_many_regimes|regimes_too_close|features_misfit|low_propensity|serial_correlation|gap_trend|above_full_weight"}
            ) == 1
            unless on (experiment) pslb_plan_length
          )
          or max by (experiment, code) (pslb_warning{code=~"late_events|future_times"}) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: 'The data of {{ $labels.experiment }} contradict a declaration ({{ $labels.code }}). Its page says what to do.'

      - alert: PslbWinnerBehind
        expr: max by (experiment) (pslb_warning{code="winner_behind"}) == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: 'The winner of {{ $labels.experiment }} has been behind since the decision.'

      - alert: PslbManyRejections
        expr: |
          sum by (experiment) (rate(pslb_rejected_events_total[10m]))
          > 0.05 * (
            sum by (experiment) (rate(pslb_rejected_events_total[10m]))
            + sum by (experiment) (rate(pslb_events_total[10m]))
          )
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: 'Over 5% of the events of {{ $labels.experiment }} are rejected. See the causes.'

      - alert: PslbUnreadableMessages
        expr: sum by (instance) (rate(pslb_consumer_rejected_messages_total[10m])) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.instance }} gets messages that fit no experiment. See the dead-letter topic.'

      - alert: PslbConsumerLag
        expr: pslb_consumer_lag_messages > 500000
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.instance }} is falling behind Kafka. Add workers.'

      - alert: PslbConsumerDown
        expr: pslb_consumer_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: '{{ $labels.instance }} cannot read from Kafka. Its /readyz says why.'

      - alert: PslbNothingReadable
        expr: pslb_consumer_readable == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: '{{ $labels.instance }} can read none of its messages. Its /readyz says why.'

      - alert: PslbOffsetsLost
        expr: max by (experiment) (pslb_warning{code="offsets_lost"}) == 1
        labels: {severity: critical}
        annotations:
          summary: 'Kafka deleted unread messages that {{ $labels.experiment }} may need. Lengthen the retention.'
