# tenantgate test --all-routes config/cases/06-federation.yaml
config: ../06-federation.yaml
x-a: &a {iss: "https://sts.windows.net/aaaaaaaa-aaaa-4aaa-8aaa-aaaaaaaaaaaa/", tid: aaaaaaaa-aaaa-4aaa-8aaa-aaaaaaaaaaaa, aud: "https://security.example.com", sub: ann}
x-b: &b {iss: "https://sts.windows.net/bbbbbbbb-bbbb-4bbb-8bbb-bbbbbbbbbbbb/", tid: bbbbbbbb-bbbb-4bbb-8bbb-bbbbbbbbbbbb, aud: "https://security.example.com", sub: bob}
callers:
  one-tenant: {claims: *a}
  another: {claims: *b}
  other-api: {claims: {<<: *a, aud: api://billing}}
  stranger: {}
requests:
  alerts: GET https://security.example.com/security/alerts?$top=10
  indicators: GET https://security.example.com/security/indicators
  elsewhere: GET https://security.example.com/security/users
admit:
  alerts: [one-tenant, another]
  indicators: [one-tenant, another]
