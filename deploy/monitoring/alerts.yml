# Prometheus alert rules. Tune the thresholds to your traffic, then run:
#   promtool test rules alerts_test.yml
groups:
  - name: coatcheck
    rules:
      - alert: CoatcheckStoreErrors
        expr: |
          sum by (job) (rate(coatcheck_store_call_errors_total[5m]))
            / sum by (job) (rate(coatcheck_store_call_duration_seconds_count[5m])) > 0.01
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "Over 1% of calls to the session store fail."
          runbook_url: https://github.com/coatcheck/coatcheck/blob/main/docs/guides/operations.md#coatcheckstoreerrors

      - alert: CoatcheckStoreSlow
        expr: |
          histogram_quantile(0.99, sum by (job, le) (rate(coatcheck_store_call_duration_seconds_bucket{operation=~"get|put|delete"}[5m]))) > 0.25
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "The slowest 1% of calls to the session store take over 250 ms."
          runbook_url: https://github.com/coatcheck/coatcheck/blob/main/docs/guides/operations.md#coatcheckstoreslow

      - alert: CoatcheckKMSErrors
        expr: |
          sum by (job) (rate(coatcheck_kms_call_errors_total[2m]))
            / sum by (job) (rate(coatcheck_kms_call_duration_seconds_count[2m])) > 0.1
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "Over 10% of calls to KMS fail."
          runbook_url: https://github.com/coatcheck/coatcheck/blob/main/docs/guides/operations.md#coatcheckkmserrors

      - alert: CoatcheckRefreshFailures
        expr: |
          sum by (job, provider) (rate(coatcheck_refresh_failures_total{reason!~"invalid_grant|invalid_token|expired"}[10m]))
            / sum by (job, provider) (rate(coatcheck_refresh_attempts_total[10m])) > 0.1
          and
          sum by (job, provider) (increase(coatcheck_refresh_failures_total{reason!~"invalid_grant|invalid_token|expired"}[10m])) > 5
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "Over 10% of refreshes at {{ $labels.provider }} get no usable answer."
          runbook_url: https://github.com/coatcheck/coatcheck/blob/main/docs/guides/operations.md#coatcheckrefreshfailures

      - alert: CoatcheckGrantsRefused
        expr: |
          sum by (job, provider) (rate(coatcheck_refresh_failures_total{reason="invalid_grant"}[10m]))
            / sum by (job, provider) (rate(coatcheck_refresh_attempts_total[10m])) > 0.25
          and
          sum by (job, provider) (increase(coatcheck_refresh_failures_total{reason="invalid_grant"}[10m])) > 10
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.provider }} refuses over 25% of refresh tokens."
          runbook_url: https://github.com/coatcheck/coatcheck/blob/main/docs/guides/operations.md#coatcheckgrantsrefused

      - alert: CoatcheckSessionExpirySpike
        expr: |
          sum by (job) (rate(coatcheck_sessions_expired_total[10m])) > 0.2
          unless
          sum by (job) (rate(coatcheck_sessions_expired_total[10m])) <= 3 * sum by (job) (rate(coatcheck_sessions_expired_total[1h] offset 1d))
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "Sessions expire at over three times the rate of this hour yesterday."
          runbook_url: https://github.com/coatcheck/coatcheck/blob/main/docs/guides/operations.md#coatchecksessionexpiryspike

      - alert: CoatcheckInvalidCredentialsSpike
        expr: |
          sum by (job) (rate(coatcheck_invalid_credentials_total[10m])) > 0.5
          unless
          sum by (job) (rate(coatcheck_invalid_credentials_total[10m])) <= 3 * sum by (job) (rate(coatcheck_invalid_credentials_total[1h] offset 1d))
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "Forged cookies or wrong tokens arrive at over three times the rate of this hour yesterday."
          runbook_url: https://github.com/coatcheck/coatcheck/blob/main/docs/guides/operations.md#coatcheckinvalidcredentialsspike

      - alert: CoatcheckCorruptRecords
        expr: |
          sum by (job) (increase(coatcheck_corrupt_records_total[15m])) > 0
        labels:
          severity: warning
        annotations:
          summary: "A stored record was altered or damaged."
          runbook_url: https://github.com/coatcheck/coatcheck/blob/main/docs/guides/operations.md#coatcheckcorruptrecords

      - alert: CoatcheckUnavailable
        expr: |
          sum by (job) (rate(coatcheck_unavailable_total[5m])) > 0.1
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "Requests are being answered with 503."
          runbook_url: https://github.com/coatcheck/coatcheck/blob/main/docs/guides/operations.md#coatcheckunavailable

      - alert: CoatcheckShedding
        expr: |
          sum by (job, reason) (rate(coatcheck_shed_total{reason=~"store|provider"}[2m])) > 0.1
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "Requests are being refused because the {{ $labels.reason }} cannot keep up."
          runbook_url: https://github.com/coatcheck/coatcheck/blob/main/docs/guides/operations.md#coatcheckshedding

      - alert: CoatcheckWorkDropped
        expr: |
          sum by (job, reason) (increase(coatcheck_shed_total{reason=~"revocation|log"}[15m])) > 0
        labels:
          severity: warning
        annotations:
          summary: "The {{ $labels.reason }} queue was full, and dropped work."
          runbook_url: https://github.com/coatcheck/coatcheck/blob/main/docs/guides/operations.md#coatcheckworkdropped

      # The first round can fail before the first scrape, and increase() misses that.
      - alert: CoatcheckKeepAliveFails
        expr: |
          sum by (job) (increase(coatcheck_keep_alive_failures_total[2h])) > 0
          or
          sum by (job) (coatcheck_keep_alive_failures_total unless coatcheck_keep_alive_failures_total offset 2h) > 0
        labels:
          severity: warning
        annotations:
          summary: "Keep-alive cannot search the store, so idle connections will lapse."
          runbook_url: https://github.com/coatcheck/coatcheck/blob/main/docs/guides/operations.md#coatcheckkeepalivefails
