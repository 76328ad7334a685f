# Each expression ends in its threshold. docs/troubleshooting.md has the remedy for each code.
groups:
  - name: tenantgate
    rules:
      - alert: TenantgateRefusals
        expr: |-
          sum by (job, code) (rate(tenantgate_errors_total{code!~"token_missing|rate_limited|route_not_found|upstream_.*"}[5m]))
          / on (job) group_left sum by (job) (rate(tenantgate_requests_total[5m])) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Over 5% of requests are refused with {{ $labels.code }}."

      - alert: TenantgateUpstreamErrors
        expr: |-
          sum by (job, route) (rate(tenantgate_requests_total{code=~"upstream_.*"}[5m]))
          / sum by (job, route) (rate(tenantgate_requests_total[5m])) > 0.01
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Over 1% of the requests on route {{ $labels.route }} get no answer from the backend."

      - alert: TenantgateProviderErrors
        expr: |-
          sum by (job, provider) (rate(tenantgate_provider_responses_total{status=~"5.."}[5m]))
          / sum by (job, provider) (rate(tenantgate_provider_responses_total[5m])) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Provider {{ $labels.provider }} fails over 5% of requests, so callers get partial results."

      - alert: TenantgateKeysStale
        expr: tenantgate_key_age_seconds > 7200
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The keys of issuer {{ $labels.issuer }} have not been fetched for two hours. They end at max_stale."

      - alert: TenantgateNoKeys
        expr: tenantgate_keys < 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Issuer {{ $labels.issuer }} has no keys, so its callers get 503."

      - alert: TenantgateReloadFailed
        expr: tenantgate_config_valid < 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The files of {{ $labels.instance }} are faulty. An earlier config serves, and a restart would fail."

      - alert: TenantgateFaultyTenants
        expr: max by (job) (tenantgate_tenants{state="faulty"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Faulty tenants: {{ $value }}. A replica that starts now refuses them. `tenantgate status` names them."

      - alert: TenantgateCertificateExpiring
        expr: (tenantgate_certificate_expiry_timestamp_seconds - time()) / 86400 < 14
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The certificate of {{ $labels.instance }} expires within 14 days."

      - alert: TenantgateUnhealthyBackend
        expr: tenantgate_upstream_addresses - tenantgate_upstream_healthy_addresses > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Some addresses of upstream {{ $labels.upstream }} are unhealthy. The log names them."

      - alert: TenantgateStoreDown
        expr: tenantgate_store_up < 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot use the store. It limits by itself, and answers DPoP proofs with 503."

      - alert: TenantgateRateBucketsFull
        expr: rate(tenantgate_rate_limit_overflow_total[5m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "New callers of {{ $labels.instance }} share rate-limit buckets. Raise limits.rate_buckets."

      - alert: TenantgateSpansDropped
        expr: rate(tenantgate_spans_dropped_total[5m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} drops spans. Check the collector, or lower tracing.sample."

      - alert: TenantgateIntrospectionErrors
        expr: sum by (job, issuer) (rate(tenantgate_introspection_calls_total{issuer!="(tenants)", result=~"error|shed"}[5m])) > 0.1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Opaque tokens of issuer {{ $labels.issuer }} cannot be checked, so their callers get 503."

      # All tenants' own issuers share one label. A customer's provider is not yours to mend, so this only warns.
      - alert: TenantgateTenantIssuerErrors
        expr: |-
          sum by (job) (
            rate(tenantgate_introspection_calls_total{issuer="(tenants)", result=~"error|shed"}[15m])
            or label_replace(rate(tenantgate_key_fetches_total{issuer="(tenants)", result="error"}[15m]), "call", "keys", "", "")
          ) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Calls to a tenant's own issuer keep failing, so its callers may get 503. The log names it."
