# Every optional part turned on. Replace the image, host, tenant, audience and backend.
image:
  repository: registry.example.com/tenantgate

config:
  issuers:
    entra:
      iss:
        - https://sts.windows.net/{tenantid}/
        - https://login.microsoftonline.com/{tenantid}/v2.0
      discovery: https://login.microsoftonline.com/common/v2.0/.well-known/openid-configuration
  owners_file: owners.yaml
  tenants: {dir: ../tenants}
  upstreams:
    compute: {url: "http://compute:8080"}
  routes:
    - name: compute
      path: /subscriptions/{subscription}
      upstream: compute
      auth: {audiences: "https://management.example.com", owner: "{subscription}"}

files:
  owners.yaml: |
    5e1f0000-0000-4000-8000-000000000001: aaaaaaaa-aaaa-4aaa-8aaa-aaaaaaaaaaaa

# The tenants' folder. You make these objects, so a change to a tenant needs no `helm upgrade`.
extraVolumes:
  - name: tenants
    projected:
      defaultMode: 0440
      sources:
        - configMap: {name: tenants, optional: true}
        - secret: {name: tenant-secrets, optional: true}   # The client secrets that entries name.
extraVolumeMounts:
  - {name: tenants, mountPath: /etc/tenantgate/tenants, readOnly: true}

certificate:
  enabled: true
  dnsNames: [management.example.com]
  issuerRef: {kind: ClusterIssuer, name: letsencrypt}

serviceMonitor:
  enabled: true
