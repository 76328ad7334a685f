# Each expression ends in its threshold. docs/troubleshooting.md has the remedy for each code.
groups:
  - name: tenantgate
    rules:
      - alert: TenantgateRefusals
        expr: |-
          sum by (job, code) (rate(tenantgate_errors_total{code!~"token_missing|route_not_found|upstream_.*"}[5m]))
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

      - alert: TenantgateCertificateExpiring
        expr: (tenantgate_certificate_expiry_timestamp_seconds - time()) / 86400 < 14
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The certificate of {{ $labels.instance }} expires within 14 days."
