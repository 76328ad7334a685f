# promtool test rules alerts.test.yaml
rule_files: [alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'tenantgate_errors_total{job="g", code="token_expired"}', values: 0+10x30}
      - {series: 'tenantgate_errors_total{job="g", code="token_revoked"}', values: 0+1x30}
      - {series: 'tenantgate_errors_total{job="g", code="token_missing"}', values: 0+30x30}
      - {series: 'tenantgate_requests_total{job="g"}', values: 0+100x30}
    alert_rule_test:
      - {alertname: TenantgateRefusals, eval_time: 5m, exp_alerts: []}
      - alertname: TenantgateRefusals
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, job: g, code: token_expired}
            exp_annotations:
              summary: "Over 5% of requests are refused with token_expired."

  - interval: 1m
    input_series:
      - {series: 'tenantgate_requests_total{job="g", route="api", code="upstream_timeout"}', values: 0x10 5+5x20}
      - {series: 'tenantgate_requests_total{job="g", route="api", code="ok"}', values: 0+100x30}
    alert_rule_test:
      - {alertname: TenantgateUpstreamErrors, eval_time: 10m, exp_alerts: []}
      - alertname: TenantgateUpstreamErrors
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: critical, job: g, route: api}
            exp_annotations:
              summary: "Over 1% of the requests on route api get no answer from the backend."

  - interval: 1m
    input_series:
      - {series: 'tenantgate_key_age_seconds{issuer="entra"}', values: 6600+60x30}
    alert_rule_test:
      - {alertname: TenantgateKeysStale, eval_time: 9m, exp_alerts: []}
      - alertname: TenantgateKeysStale
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, issuer: entra}
            exp_annotations:
              summary: "The keys of issuer entra have not been fetched for two hours. They end at max_stale."

  - interval: 1m
    input_series:
      - {series: 'tenantgate_keys{issuer="entra"}', values: 3x10 0x20}
    alert_rule_test:
      - {alertname: TenantgateNoKeys, eval_time: 10m, exp_alerts: []}
      - alertname: TenantgateNoKeys
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, issuer: entra}
            exp_annotations:
              summary: "Issuer entra has no keys, so its callers get 503."

  - interval: 1m
    input_series:
      - {series: 'tenantgate_config_valid{instance="a"}', values: 1 0 0 1x7 0x20}
    alert_rule_test:
      - {alertname: TenantgateReloadFailed, eval_time: 8m, exp_alerts: []}
      - alertname: TenantgateReloadFailed
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: "The files of a are faulty. An earlier config serves, and a restart would fail."

  - interval: 1m
    input_series:
      - {series: 'tenantgate_certificate_expiry_timestamp_seconds{instance="a"}', values: 1210200x30}
    alert_rule_test:
      - {alertname: TenantgateCertificateExpiring, eval_time: 9m, exp_alerts: []}
      - alertname: TenantgateCertificateExpiring
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: "The certificate of a expires within 14 days."

  - interval: 1m
    input_series:
      - {series: 'tenantgate_provider_responses_total{job="g", provider="V/P", status="504"}', values: 0x10 10+10x20}
      - {series: 'tenantgate_provider_responses_total{job="g", provider="V/P", status="200"}', values: 0+100x30}
    alert_rule_test:
      - {alertname: TenantgateProviderErrors, eval_time: 10m, exp_alerts: []}
      - alertname: TenantgateProviderErrors
        eval_time: 28m
        exp_alerts:
          - exp_labels: {severity: warning, job: g, provider: V/P}
            exp_annotations:
              summary: "Provider V/P fails over 5% of requests, so callers get partial results."

  - interval: 1m
    input_series:
      - {series: 'tenantgate_upstream_addresses{upstream="api"}', values: 3x30}
      - {series: 'tenantgate_upstream_healthy_addresses{upstream="api"}', values: 2x30}
    alert_rule_test:
      - {alertname: TenantgateUnhealthyBackend, eval_time: 1m, exp_alerts: []}
      - alertname: TenantgateUnhealthyBackend
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, upstream: api}
            exp_annotations:
              summary: "Some addresses of upstream api are unhealthy. The log names them."

  - interval: 1m
    input_series:
      - {series: 'tenantgate_store_up{instance="a"}', values: 0x30}
    alert_rule_test:
      - {alertname: TenantgateStoreDown, eval_time: 1m, exp_alerts: []}
      - alertname: TenantgateStoreDown
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations:
              summary: "a cannot use the store. It limits by itself, and answers DPoP proofs with 503."

  - interval: 1m
    input_series:
      - {series: 'tenantgate_rate_limit_overflow_total{instance="a"}', values: 0+10x30}
    alert_rule_test:
      - {alertname: TenantgateRateBucketsFull, eval_time: 1m, exp_alerts: []}
      - alertname: TenantgateRateBucketsFull
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: "New callers of a share rate-limit buckets. Raise limits.rate_buckets."

  - interval: 1m
    input_series:
      - {series: 'tenantgate_spans_dropped_total{instance="a"}', values: 0+10x30}
    alert_rule_test:
      - {alertname: TenantgateSpansDropped, eval_time: 1m, exp_alerts: []}
      - alertname: TenantgateSpansDropped
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: "a drops spans. Check the collector, or lower tracing.sample."

  - interval: 1m
    input_series:
      - {series: 'tenantgate_introspection_calls_total{job="g", issuer="i", result="error"}', values: 0+60x30}
    alert_rule_test:
      - {alertname: TenantgateIntrospectionErrors, eval_time: 1m, exp_alerts: []}
      - alertname: TenantgateIntrospectionErrors
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: critical, job: g, issuer: i}
            exp_annotations:
              summary: "Opaque tokens of issuer i cannot be checked, so their callers get 503."

  # One alert for all replicas, and none for a fault that is soon mended or for a suspension.
  - interval: 1m
    input_series:
      - {series: 'tenantgate_tenants{job="g", instance="a", state="faulty"}', values: 0 1 1 0x7 2x20}
      - {series: 'tenantgate_tenants{job="g", instance="b", state="faulty"}', values: 0 1 1 0x7 2x20}
      - {series: 'tenantgate_tenants{job="g", instance="a", state="suspended"}', values: 5x30}
    alert_rule_test:
      - {alertname: TenantgateFaultyTenants, eval_time: 2m, exp_alerts: []}
      - {alertname: TenantgateFaultyTenants, eval_time: 8m, exp_alerts: []}
      - alertname: TenantgateFaultyTenants
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, job: g}
            exp_annotations:
              summary: "Faulty tenants: 2. A replica that starts now refuses them. `tenantgate status` names them."

  # A customer's dead provider warns, and does not page. One failed call does neither.
  - interval: 1m
    input_series:
      - {series: 'tenantgate_introspection_calls_total{job="opaque", issuer="(tenants)", result="error"}', values: 0+60x60}
      - {series: 'tenantgate_key_fetches_total{job="opaque", issuer="(tenants)", result="error"}', values: 0x60}
      - {series: 'tenantgate_introspection_calls_total{job="keys", issuer="(tenants)", result="error"}', values: 0x60}
      - {series: 'tenantgate_key_fetches_total{job="keys", issuer="(tenants)", result="error"}', values: 0+1x60}
      - {series: 'tenantgate_key_fetches_total{job="once", issuer="(tenants)", result="error"}', values: 0 1x59}
      - {series: 'tenantgate_key_fetches_total{job="own", issuer="entra", result="error"}', values: 0+1x60}
    alert_rule_test:
      - {alertname: TenantgateIntrospectionErrors, eval_time: 40m, exp_alerts: []}
      - {alertname: TenantgateTenantIssuerErrors, eval_time: 15m, exp_alerts: []}
      - alertname: TenantgateTenantIssuerErrors
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, job: opaque}
            exp_annotations: &tenant_issuer
              summary: "Calls to a tenant's own issuer keep failing, so its callers may get 503. The log names it."
          - exp_labels: {severity: warning, job: keys}
            exp_annotations: *tenant_issuer
