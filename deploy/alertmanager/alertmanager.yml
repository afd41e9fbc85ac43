route:
  receiver: on-call
  group_by: [alertname, stream]
  group_wait: 10s

receivers:
  # Add your own email_configs, slack_configs or pagerduty_configs. Until then, alerts show only at
  # http://localhost:9093.
  - name: on-call
