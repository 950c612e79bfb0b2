# Add your own integrations to the two receivers; as they stand, they tell nobody.
route:
  receiver: on-call
  group_by: [site, equipment]
  group_wait: 30s
  repeat_interval: 12h
  routes:
    # Send this to a service that pages when it stops coming.
    - matchers: [alertname="StreamdHeartbeat"]
      receiver: dead-mans-switch
      group_wait: 0s
      group_interval: 1m
      repeat_interval: 1m
    # A site that goes dark is one page.
    - matchers: [alertname="stale"]
      group_by: [site, alertname]

# Once a channel is out of tolerance, its early warnings add nothing.
inhibit_rules:
  - source_matchers: [alertname="out_of_tolerance"]
    target_matchers: [alertname=~"shift|maintenance_due"]
    equal: [channel]

receivers:
  - name: on-call
  - name: dead-mans-switch
