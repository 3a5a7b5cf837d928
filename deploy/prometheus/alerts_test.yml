# Each alert is checked at a time when it must be quiet, and at one when it must fire.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'pslb_recommended_arm{experiment="e",arm="b"}', values: 0x9 1x20}
      - {series: 'pslb_decided{experiment="e"}', values: 0x9 1x20}
    alert_rule_test:
      - {alertname: PslbDecisionReached, eval_time: 5m, exp_alerts: []}
      - alertname: PslbDecisionReached
        eval_time: 15m
        exp_alerts:
          - exp_labels: {experiment: e, arm: b, severity: info}
            exp_annotations: {summary: 'e has decided on b.'}

  - interval: 1m
    input_series:
      - {series: 'pslb_recommended_arm{experiment="e",arm="b"}', values: 0x30}
      - {series: 'pslb_decided{experiment="e"}', values: 0x9 1x20}
    alert_rule_test:
      - {alertname: PslbDecisionReached, eval_time: 5m, exp_alerts: []}
      - alertname: PslbDecisionReached
        eval_time: 15m
        exp_alerts:
          - exp_labels: {experiment: e, severity: info}
            exp_annotations: {summary: 'e has decided.'}

  - interval: 1m
    input_series:
      - {series: 'pslb_held{experiment="e",code="lost_rewards"}', values: 0x9 1x20}
      - {series: 'pslb_warning{experiment="e",code="rewards_stopped"}', values: 0x9 1x20}
    alert_rule_test:
      - {alertname: PslbDecisionHeld, eval_time: 5m, exp_alerts: []}
      - alertname: PslbDecisionHeld
        eval_time: 15m
        exp_alerts:
          - exp_labels: {experiment: e, code: lost_rewards, severity: critical}
            exp_annotations:
              summary: 'e gives no answer, because its data are broken (lost_rewards). Its page says what to do.'
      - {alertname: PslbRewardsStopped, eval_time: 5m, exp_alerts: []}
      - alertname: PslbRewardsStopped
        eval_time: 15m
        exp_alerts:
          - exp_labels: {experiment: e, severity: warning}
            exp_annotations: {summary: 'e gets events but no more rewards. Check what reports them.'}

  - interval: 1m
    input_series:
      - {series: 'pslb_harmful{experiment="e",arm="c",metric="refunded"}', values: 0x9 1x20}
      - {series: 'pslb_ship_arm{experiment="e",arm="b"}', values: 0x9 1x20}
    alert_rule_test:
      - {alertname: PslbArmHarmful, eval_time: 5m, exp_alerts: []}
      - alertname: PslbArmHarmful
        eval_time: 15m
        exp_alerts:
          - exp_labels: {experiment: e, arm: c, metric: refunded, severity: critical}
            exp_annotations: {summary: 'Stop c in e: it is shown to hurt refunded.'}
      - {alertname: PslbReadyToShip, eval_time: 5m, exp_alerts: []}
      - alertname: PslbReadyToShip
        eval_time: 15m
        exp_alerts:
          - exp_labels: {experiment: e, arm: b, severity: info}
            exp_annotations: {summary: 'e can go on with b: that is the arm to ship or keep, and no guardrail is in the way.'}

  - interval: 1m
    input_series:
      - {series: 'pslb_changepoints_total{experiment="e"}', values: 0x9 1x40}
    alert_rule_test:
      - {alertname: PslbRegimeChange, eval_time: 40m, exp_alerts: []}
      - alertname: PslbRegimeChange
        eval_time: 15m
        exp_alerts:
          - exp_labels: {experiment: e, severity: info}
            exp_annotations: {summary: 'Conditions changed in e. The decision allows for that.'}

  - interval: 1m
    input_series:
      - {series: 'pslb_last_event_timestamp_seconds{experiment="e"}', values: 0+60x20 1200x60}
      - {series: 'pslb_last_event_timestamp_seconds{experiment="done"}', values: 0x80}
      - {series: 'pslb_decided{experiment="done"}', values: 1x80}
    alert_rule_test:
      - {alertname: PslbStreamStalled, eval_time: 40m, exp_alerts: []}
      - alertname: PslbStreamStalled
        eval_time: 60m
        exp_alerts:
          - exp_labels: {experiment: e, severity: warning}
            exp_annotations: {summary: 'e is undecided and gets no events. Check its producers.'}

  - interval: 1m
    input_series:
      - {series: 'pslb_warning{experiment="e",code="sample_ratio_mismatch"}', values: 0x9 1x20}
    alert_rule_test:
      - {alertname: PslbSampleRatioMismatch, eval_time: 5m, exp_alerts: []}
      - alertname: PslbSampleRatioMismatch
        eval_time: 15m
        exp_alerts:
          - exp_labels: {experiment: e, severity: critical}
            exp_annotations: {summary: 'The arms of e do not get their planned traffic. Look for lost events.'}

  - interval: 1m
    input_series:
      - {series: 'pslb_warning{experiment="e",code="gap_exceeded"}', values: 0x9 1x20}
      - {series: 'pslb_warning{experiment="e",code="rule_off"}', values: 1x30}
    alert_rule_test:
      - {alertname: PslbAssumptionContradicted, eval_time: 12m, exp_alerts: []}
      - alertname: PslbAssumptionContradicted
        eval_time: 20m
        exp_alerts:
          - exp_labels: {experiment: e, code: gap_exceeded, severity: warning}
            exp_annotations: {summary: 'The data of e contradict a declaration (gap_exceeded). Its page says what to do.'}

  # Under a plan, only a fault in the data is worth an alert.
  - interval: 1m
    input_series:
      - {series: 'pslb_plan_length{experiment="e",unit="day"}', values: 28x30}
      - {series: 'pslb_warning{experiment="e",code="above_full_weight"}', values: 1x30}
      - {series: 'pslb_warning{experiment="e",code="late_events"}', values: 1x30}
    alert_rule_test:
      - alertname: PslbAssumptionContradicted
        eval_time: 20m
        exp_alerts:
          - exp_labels: {experiment: e, code: late_events, severity: warning}
            exp_annotations: {summary: 'The data of e contradict a declaration (late_events). Its page says what to do.'}

  - interval: 1m
    input_series:
      - {series: 'pslb_warning{experiment="e",code="winner_behind"}', values: 1x90}
    alert_rule_test:
      - {alertname: PslbWinnerBehind, eval_time: 30m, exp_alerts: []}
      - alertname: PslbWinnerBehind
        eval_time: 70m
        exp_alerts:
          - exp_labels: {experiment: e, severity: warning}
            exp_annotations: {summary: 'The winner of e has been behind since the decision.'}

  - interval: 1m
    input_series:
      - {series: 'pslb_events_total{experiment="e"}', values: 0+100x60}
      - {series: 'pslb_rejected_events_total{experiment="e",cause="bad_reward"}', values: 0+2x30 80+20x30}
    alert_rule_test:
      - {alertname: PslbManyRejections, eval_time: 30m, exp_alerts: []}
      - alertname: PslbManyRejections
        eval_time: 55m
        exp_alerts:
          - exp_labels: {experiment: e, severity: warning}
            exp_annotations: {summary: 'Over 5% of the events of e are rejected. See the causes.'}

  - interval: 1m
    input_series:
      - {series: 'pslb_consumer_rejected_messages_total{instance="w",cause="malformed"}', values: 0+2x30 600+600x30}
    alert_rule_test:
      - {alertname: PslbUnreadableMessages, eval_time: 30m, exp_alerts: []}
      - alertname: PslbUnreadableMessages
        eval_time: 55m
        exp_alerts:
          - exp_labels: {instance: w, severity: warning}
            exp_annotations: {summary: 'w gets messages that fit no experiment. See the dead-letter topic.'}

  - interval: 1m
    input_series:
      - {series: 'pslb_consumer_lag_messages{instance="w"}', values: 0+50000x40}
    alert_rule_test:
      - {alertname: PslbConsumerLag, eval_time: 15m, exp_alerts: []}
      - alertname: PslbConsumerLag
        eval_time: 30m
        exp_alerts:
          - exp_labels: {instance: w, severity: warning}
            exp_annotations: {summary: 'w is falling behind Kafka. Add workers.'}

  - interval: 1m
    input_series:
      - {series: 'pslb_consumer_up{instance="w"}', values: 1x9 0x20}
      - {series: 'pslb_consumer_readable{instance="w"}', values: 1x9 0x20}
    alert_rule_test:
      - {alertname: PslbNothingReadable, eval_time: 11m, exp_alerts: []}
      - alertname: PslbNothingReadable
        eval_time: 15m
        exp_alerts:
          - exp_labels: {instance: w, severity: critical}
            exp_annotations: {summary: 'w can read none of its messages. Its /readyz says why.'}
      - {alertname: PslbConsumerDown, eval_time: 11m, exp_alerts: []}
      - alertname: PslbConsumerDown
        eval_time: 15m
        exp_alerts:
          - exp_labels: {instance: w, severity: critical}
            exp_annotations: {summary: 'w cannot read from Kafka. Its /readyz says why.'}

  - interval: 1m
    input_series:
      - {series: 'pslb_warning{experiment="e",code="offsets_lost"}', values: 0x9 1x20}
    alert_rule_test:
      - {alertname: PslbOffsetsLost, eval_time: 5m, exp_alerts: []}
      - alertname: PslbOffsetsLost
        eval_time: 15m
        exp_alerts:
          - exp_labels: {experiment: e, severity: critical}
            exp_annotations: {summary: 'Kafka deleted unread messages that e may need. Lengthen the retention.'}

  - interval: 1m
    input_series:
      - {series: 'up{job="pslb",instance="i"}', values: 1x9 0x30}
      - {series: 'pslb_refused_files{instance="i"}', values: 0x9 1x30}
      - {series: 'pslb_unsent_webhooks{instance="i"}', values: 0x9 1x30}
    alert_rule_test:
      - {alertname: PslbDown, eval_time: 5m, exp_alerts: []}
      - alertname: PslbDown
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: pslb, instance: i, severity: critical}
            exp_annotations:
              summary: 'pslb at i is down, or refuses the scrape. No arm is assigned, and no other alert can fire.'
      - {alertname: PslbFileRefused, eval_time: 5m, exp_alerts: []}
      - alertname: PslbFileRefused
        eval_time: 15m
        exp_alerts:
          - exp_labels: {instance: i, severity: warning}
            exp_annotations: {summary: 'i could not apply an experiment file. Its log says why.'}
      - {alertname: PslbWebhooksStuck, eval_time: 15m, exp_alerts: []}
      - alertname: PslbWebhooksStuck
        eval_time: 30m
        exp_alerts:
          - exp_labels: {instance: i, severity: warning}
            exp_annotations: {summary: 'i cannot deliver its webhooks.'}

  - interval: 1m
    input_series:
      - {series: 'up{job="other"}', values: 1x30}
    alert_rule_test:
      - alertname: PslbDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: 'pslb is down, or refuses the scrape. No arm is assigned, and no other alert can fire.'
