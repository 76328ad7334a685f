image:
  repository: tenantgate   # Build it from deploy/Dockerfile, and push it to your registry.
  tag: ""                  # Default: the chart's appVersion.
  pullSecrets: []

# The gateway's config. The chart sets admin, and the address, tls, workers and drain of listen.
# With no routes, every request is a 404. A change reaches running pods without a restart.
config:
  upstreams: {}
  routes: []

# Answer an ingress's questions in place of proxying: nginx, traefik, caddy, envoy or envoy-grpc. The Service's port is
# then 9191. deploy/ingress has the other side.
decisionService: ""
# Serve without TLS, where a mesh ends it or only an ingress inside the cluster calls.
plaintext: false

# Redis or Valkey, through which replicas share rate limits and used DPoP proofs. The chart does not install it.
# For example {url: "redis://valkey:6379", password_file: ../secrets/store-password}.
store: {}

# More files beside the config, by name: owners, revocations, public keys.
files: {}
# A Secret with decryption keys or HMAC credentials. The config names its files as ../secrets/NAME.
secretName: ""
# A kubernetes.io/tls Secret. Default: NAME-tls, which `certificate` can fill.
tlsSecretName: ""
# For example, HTTPS_PROXY.
env: []
# For the tenants' folder, as in example-values.yaml, or a file that is too large for a ConfigMap.
extraVolumes: []
extraVolumeMounts: []

# Both families, or IPv4 on a node without IPv6. 0.0.0.0 is IPv4 alone.
listenAddress: "[::]"
workers: 2
# The pod's grace period is maxSeconds plus 5.
drain:
  minSeconds: 5
  maxSeconds: 25

# docs/deployment.md explains how these follow from the measured figures.
resources:
  requests: {cpu: 500m, memory: 64Mi}
  limits: {memory: 1Gi}

replicas: 2   # The least, while autoscaling is on.
autoscaling:
  enabled: true
  maxReplicas: 10
  cpuPercent: 70

service:
  type: ClusterIP
  port: 443
  annotations: {}
  # Default: PreferDualStack for ClusterIP. Other types get a second, outward address only if you ask here.
  ipFamilyPolicy: ""
  ipFamilies: []

networkPolicy:
  enabled: true
  # NetworkPolicy peers. An empty list lets anyone call the gateway.
  clients: []
  # Who may read /metrics.
  scrapers:
    - namespaceSelector:
        matchLabels: {kubernetes.io/metadata.name: monitoring}
  # Egress rules. If you set any, allow DNS, the issuers, the upstreams, and any store or collector.
  egress: []

# Needs the Prometheus Operator.
serviceMonitor:
  enabled: false
  labels: {}

# Needs cert-manager.
certificate:
  enabled: false
  dnsNames: []
  issuerRef: {}
