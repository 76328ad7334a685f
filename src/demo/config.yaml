# The demo's config. Save a change, and the gateway loads it within two seconds.
listen:
  address: 127.0.0.1:@GATEWAY_PORT@
  tls: {cert: cert.pem, key: key.pem}
  drain: {min: 0s, max: 2s}
admin: {address: "127.0.0.1:@ADMIN_PORT@"}
log: {access: all}

issuers:
  demo:
    iss:
      - https://localhost:@ISSUER_PORT@/{tenantid}/
      - https://localhost:@ISSUER_PORT@/{tenantid}/v2.0
    # Plain HTTP is allowed on loopback, and stays clear of any HTTPS_PROXY.
    discovery: http://127.0.0.1:@ISSUER_PORT@/common/v2.0/.well-known/openid-configuration
    authority: https://localhost:@ISSUER_PORT@/{tenantid}
    refetch_cooldown: 1s
    client: {id: @WEB_CLIENT@, secret_file: client-secret}
    introspection: {client_id: @APP_CLIENT@, client_secret_file: client-secret}
decryption_keys:
  - {key: decryption-key.pem, kid: demo-encryption}
sessions: {keys_file: session-keys}
tenants: {dir: tenants}
revoked_file: revoked.yaml
signing: {iss: "https://localhost:@GATEWAY_PORT@", keys: signing-key.pem}

owners:
  @SUBSCRIPTION_1@: @CONTOSO@
  @SUBSCRIPTION_2@: @FABRIKAM@

upstreams:
  echo: {url: "http://127.0.0.1:@ECHO_PORT@"}
  endpoint-watch: {url: "http://127.0.0.1:@ENDPOINT_PORT@"}
  mail-guard: {url: "http://127.0.0.1:@MAIL_PORT@"}
  cloud-scan: {url: "http://127.0.0.1:@CLOUD_PORT@"}

routes:
  - name: compute
    path: /subscriptions/{subscription}
    upstream: echo
    errors: arm
    auth:
      audiences: https://api.example.com
      owner: "{subscription}"
      linked: {body: "properties.networkProfile.networkInterfaces[*].id"}

  - name: alerts
    path: /security/alerts
    methods: GET
    auth: {audiences: https://api.example.com, tenants: "*"}
    federate:
      order_by: eventDateTime desc
      providers:
        - {vendor: Contoso, provider: Endpoint Watch, upstream: endpoint-watch}
        - {vendor: Fabrikam, provider: Mail Guard, upstream: mail-guard}
        - {vendor: Northwind, provider: Cloud Scan, upstream: cloud-scan}

  - name: mcp
    path: /mcp
    upstream: echo
    resource_metadata:
      resource: https://localhost:@GATEWAY_PORT@/mcp
      authorization_servers: https://localhost:@ISSUER_PORT@/@CONTOSO@/v2.0
    auth: {audiences: [https://api.example.com, "https://localhost:@GATEWAY_PORT@/mcp"], tenants: @CONTOSO@}
    forward:
      assertion: {audience: echo}

  - name: vault
    path: /vault
    upstream: echo
    auth: {audiences: https://api.example.com, tenants: @CONTOSO@, step_up: {acrs: c1}}

  - name: payments
    path: /payments
    upstream: echo
    auth: {audiences: https://api.example.com, tenants: @CONTOSO@, dpop: required}

  - name: customers
    path: /customers/{tenant}
    upstream: echo
    auth: {tenant_issuers: true, api_keys_file: api-keys.yaml, audiences: https://api.example.com, tenants: "{tenant}"}

  - name: app
    path: /app
    upstream: echo
    auth: {sign_in: {scopes: [profile, offline_access]}, tenants: @CONTOSO@}

  - name: reports
    path: /reports
    upstream: echo
    auth: {audiences: https://api.example.com, tenants: @CONTOSO@}
    forward:
      credential: {grant: on_behalf_of, scopes: "https://reports.localhost/.default"}

  - name: public
    path: /public
    upstream: echo
    public: true

  - name: stores
    hosts: [one.stores.localhost, two.stores.localhost]
    upstream: echo
    errors: appconfig
    auth: {audiences: "https://{host}", tenants: @CONTOSO@}

  - name: api
    upstream: echo
    auth:
      audiences: https://api.example.com
      tenants: @CONTOSO@   # Contoso
