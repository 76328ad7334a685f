# Traefik 3 in front of a backend, asking tenantgate (decision_service: traefik) about each request.
# This is dynamic configuration. Set the two addresses and the certificate, and run:
#   traefik --entrypoints.websecure.address=:8443 --providers.file.filename=traefik.yaml
http:
  routers:
    api:
      rule: PathPrefix(`/`)
      tls: {}
      middlewares: [tenantgate, without-credentials]
      service: backend

  middlewares:
    tenantgate:
      forwardAuth:
        address: http://127.0.0.1:9191/
        trustForwardHeader: false   # Or a client could say which path it is asking for.
        # Removes the client's own, and copies the answer's. Add each header of a route's `forward`: ^(X-Tenantgate-|X-Email$)
        authResponseHeadersRegex: ^X-Tenantgate-
        maxResponseBodySize: 65536
    without-credentials:
      headers:
        customRequestHeaders:
          # Leave these two out for a backend that needs the tokens, and in report mode.
          Authorization: ""
          X-Ms-Authorization-Auxiliary: ""
          # Leave this out for a backend that checks API keys itself.
          X-Api-Key: ""

          Forwarded: ""

  services:
    backend:
      loadBalancer:
        servers: [{url: "http://127.0.0.1:8080"}]

tls:
  stores:
    default:
      defaultCertificate: {certFile: /etc/ingress/cert.pem, keyFile: /etc/ingress/key.pem}
