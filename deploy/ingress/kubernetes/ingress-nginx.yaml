# For ingress-nginx. Install the chart as `tenantgate`, in the namespace `tenantgate`, with:
#   --set decisionService=nginx --set plaintext=true
# The controller's ConfigMap must allow four tokens of 12 KB, and the snippet that removes them:
#   large-client-header-buffers: "4 64k"
#   allow-snippet-annotations: "true"
#   annotations-risk-level: Critical
# Refusals keep their 401 or 403, but have nginx's own body. Other statuses arrive as 403.
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: api
  annotations:
    # `host` makes tenantgate refuse a request whose Host header names another site than the one that nginx chose.
    nginx.ingress.kubernetes.io/auth-url: http://tenantgate.tenantgate.svc.cluster.local:9191/?host=api.example.com
    # Add each header of a route's `forward`.
    nginx.ingress.kubernetes.io/auth-response-headers: x-tenantgate-subject,x-tenantgate-issuer,x-tenantgate-tenant,x-tenantgate-client,x-tenantgate-scopes,x-tenantgate-roles,x-tenantgate-auxiliary-tenants,x-tenantgate-assertion,x-tenantgate-error
    nginx.ingress.kubernetes.io/proxy-buffer-size: 16k
    nginx.ingress.kubernetes.io/configuration-snippet: |
      proxy_set_header Authorization "";
      proxy_set_header X-Ms-Authorization-Auxiliary "";
      # Leave this out for a backend that checks API keys itself.
      proxy_set_header X-Api-Key "";
spec:
  ingressClassName: nginx
  tls:
    - {hosts: [api.example.com], secretName: api-tls}
  rules:
    - host: api.example.com
      http:
        paths:
          - path: /
            pathType: Prefix
            backend:
              service: {name: api, port: {number: 8080}}
