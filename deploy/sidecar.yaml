# tenantgate as a native sidecar, for Kubernetes 1.30 or later. Replace the two images, the tenant and
# the audience. Apply it, then create the certificate's secret, for which the pods wait:
#   kubectl -n orders create secret tls orders-tls --cert=cert.pem --key=key.pem
apiVersion: v1
kind: Namespace
metadata:
  name: orders
  labels:
    pod-security.kubernetes.io/enforce: restricted
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: orders-gateway
  namespace: orders
data:
  config.yaml: |
    listen:
      address: "[::]:8443"   # Both families, or IPv4 on a node without IPv6.
      tls: {cert: ../tls/tls.crt, key: ../tls/tls.key}
      workers: 1
      # A sidecar gets SIGTERM only once the application has ended, so nothing is left to wait for.
      drain: {min: 0s, max: 3s}
    admin: {address: "[::]:9464"}      # Probes come to the pod's address.
    limits:   # With these, hostile clients stay within the memory limit. docs/memory.md says how to size others.
      connections: 300
      streams: 150
      streams_per_connection: 100
      unfinished_heads: 8MiB
      buffered_total: 16MiB
      receive_buffer: 128KiB
    issuers:
      entra:
        iss:
          - https://login.microsoftonline.com/aaaaaaaa-aaaa-4aaa-8aaa-aaaaaaaaaaaa/v2.0
          - https://sts.windows.net/aaaaaaaa-aaaa-4aaa-8aaa-aaaaaaaaaaaa/
    tenants: {dir: ../tenants}   # The ConfigMap orders-tenants, if there is one. docs/tenants.md has its entries.
    upstreams:
      app: {url: "http://127.0.0.1:8080"}
    routes:
      # The kubelet cannot reach the application itself, so its probe comes through here.
      - {name: health, path: /healthz, exact: true, methods: GET, upstream: app, public: true}
      - name: orders
        upstream: app
        # A v2 token's audience is your API's client id.
        auth: {audiences: "api://orders", tenants: aaaaaaaa-aaaa-4aaa-8aaa-aaaaaaaaaaaa}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: orders
  namespace: orders
spec:
  replicas: 2
  selector:
    matchLabels: {app: orders}
  template:
    metadata:
      labels: {app: orders}
    spec:
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 37
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      initContainers:
        - name: tenantgate
          image: tenantgate:0.3.0
          restartPolicy: Always   # Starts before the application, and stops after it.
          args: [serve, --config, /etc/tenantgate/config/config.yaml]
          ports:
            - {name: https, containerPort: 8443}
            - {name: admin, containerPort: 9464}
          # Not /readyz, or an issuer's outage would keep the application from starting.
          startupProbe:
            httpGet: {path: /healthz, port: 9464}
            periodSeconds: 1
            failureThreshold: 30
          readinessProbe:
            httpGet: {path: /readyz, port: 9464}
            periodSeconds: 2
          livenessProbe:
            httpGet: {path: /healthz, port: 9464}
          lifecycle:
            preStop:   # Runs as the pod begins to end, so that clients leave before the application does.
              exec:    # With shareProcessNamespace, write --this-container in place of --pid 1.
                command: [/usr/local/bin/tenantgate, drain, --pid, "1"]
          resources:
            requests: {cpu: 100m, memory: 32Mi}
            limits: {memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:   # Whole folders: a file mounted by subPath is never updated.
            - {name: config, mountPath: /etc/tenantgate/config, readOnly: true}
            - {name: tls, mountPath: /etc/tenantgate/tls, readOnly: true}
            - {name: tenants, mountPath: /etc/tenantgate/tenants, readOnly: true}
      containers:
        - name: app
          image: orders:1.0.0
          # Loopback only, so that no other pod can go around the gateway.
          args: [--listen, "127.0.0.1:8080"]
          readinessProbe:
            httpGet: {path: /healthz, port: 8443, scheme: HTTPS}
          lifecycle:
            # Time for the Service to stop sending new connections, and for the gateway to close resting ones,
            # which it does after 4 seconds.
            preStop:
              sleep: {seconds: 7}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
      volumes:
        - name: config
          configMap: {name: orders-gateway}
        - name: tls
          secret: {secretName: orders-tls, defaultMode: 0440}
        - name: tenants
          configMap: {name: orders-tenants, optional: true}
---
apiVersion: v1
kind: Service
metadata:
  name: orders
  namespace: orders
spec:
  ipFamilyPolicy: PreferDualStack
  selector: {app: orders}
  ports:
    - {name: https, port: 443, targetPort: 8443}
