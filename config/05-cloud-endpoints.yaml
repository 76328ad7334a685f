# yaml-language-server: $schema=tenantgate.schema.json
# A service in the manner of Google Cloud Endpoints, called by a service account that signs its own
# tokens. Guide: docs/cloud-endpoints.md
listen:
  tls: {cert: tls/cert.pem, key: tls/key.pem}

issuers:
  billing:
    iss: billing@my-project.iam.gserviceaccount.com   # The token's sub must be this address too.
    jwks_uri: https://www.googleapis.com/robot/v1/metadata/x509/billing@my-project.iam.gserviceaccount.com

upstreams:
  echo: {url: "http://127.0.0.1:8080"}

routes:
  - name: echo
    openapi: data/echo-openapi.yaml   # Only its operations are served.
    upstream: echo
    errors: endpoints
    auth:
      service_name: echo.endpoints.my-project.cloud.goog   # The audience, with or without https://
      token_sources: [{header: X-Goog-Iap-Jwt-Assertion}, {query: access_token}]
    forward:
      payload: X-Endpoint-API-UserInfo
