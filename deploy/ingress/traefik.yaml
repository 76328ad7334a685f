# Traefik 3 in front of a backend, asking tenantgate (decision_service: traefik) about each request.
# This is dynamic configuration. Set the addresses and the certificate, and run:
#   traefik --entrypoints.websecure.address=:8443 --providers.file.filename=traefik.yaml
http:
  routers:
    api:
      rule: PathPrefix(`/`)
      tls: {}
      middlewares: [tenantgate, without-credentials]
      service: backend
    # Only for `sessions`. These requests are for the gateway itself.
    sign-in:
      rule: PathPrefix(`/.tenantgate/`)
      tls: {}
      middlewares: [direct]
      service: tenantgate

  middlewares:
    tenantgate:
      forwardAuth:
        address: http://127.0.0.1:9191/
        trustForwardHeader: false   # Or a client could say which path it is asking for.
        # Removes the client's own, and copies the answer's. Add each header of a route's `forward`: ^(X-Tenantgate-|X-Email$)
        authResponseHeadersRegex: ^X-Tenantgate-
        authResponseHeaders: [Cookie]   # The answer has the request's cookies without those of a sign-in.
        maxResponseBodySize: 65536
    direct:
      headers:
        customRequestHeaders:
          X-Tenantgate-Direct: "1"   # Or a client could ask a question, and read the answer.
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
    tenantgate:
      loadBalancer:
        servers: [{url: "http://127.0.0.1:9191"}]
    backend:
      loadBalancer:
        servers: [{url: "http://127.0.0.1:8080"}]

tls:
  stores:
    default:
      defaultCertificate: {certFile: /etc/ingress/cert.pem, keyFile: /etc/ingress/key.pem}
