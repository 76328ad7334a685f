# tenantgate test --all-routes config/cases/01-single-tenant.yaml
config: ../01-single-tenant.yaml
x-a: &a {iss: "https://sts.windows.net/aaaaaaaa-aaaa-4aaa-8aaa-aaaaaaaaaaaa/", tid: aaaaaaaa-aaaa-4aaa-8aaa-aaaaaaaaaaaa, aud: "api://orders", sub: ann}
x-b: &b {iss: "https://sts.windows.net/bbbbbbbb-bbbb-4bbb-8bbb-bbbbbbbbbbbb/", tid: bbbbbbbb-bbbb-4bbb-8bbb-bbbbbbbbbbbb, aud: "api://orders", sub: bob}
callers:
  v1: {claims: *a}
  v2: {claims: {<<: *a, iss: "https://login.microsoftonline.com/aaaaaaaa-aaaa-4aaa-8aaa-aaaaaaaaaaaa/v2.0", aud: 0f0f0f0f-1111-4222-8333-444444444444}}
  expired: {claims: {<<: *a, exp: 1}}
  other-api: {claims: {<<: *a, aud: api://billing}}
  other-tenant: {claims: *b}
  stranger: {}
requests:
  list: GET https://api.example.com/orders
admit:
  list: [v1, v2]
refuse:
  list: {expired: token_expired, other-api: audience_not_allowed, other-tenant: issuer_not_allowed, stranger: token_missing}
