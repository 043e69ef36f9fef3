name: scoring
profile: dgp
flags:
  send_anonymous_usage_stats: false
