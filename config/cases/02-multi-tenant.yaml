# tenantgate test --all-routes config/cases/02-multi-tenant.yaml
config: ../02-multi-tenant.yaml
x-a: &a {iss: "https://sts.windows.net/aaaaaaaa-aaaa-4aaa-8aaa-aaaaaaaaaaaa/", tid: aaaaaaaa-aaaa-4aaa-8aaa-aaaaaaaaaaaa, aud: "api://orders", sub: ann}
x-b: &b {iss: "https://sts.windows.net/bbbbbbbb-bbbb-4bbb-8bbb-bbbbbbbbbbbb/", tid: bbbbbbbb-bbbb-4bbb-8bbb-bbbbbbbbbbbb, aud: "api://orders", sub: bob}
callers:
  user: {claims: {<<: *a, scp: Orders.Write}}
  application: {claims: {<<: *a, idtyp: app, roles: [Orders.Write.All]}}
  reader: {claims: {<<: *a, scp: Orders.Read}}
  other-tenant: {claims: {<<: *b, scp: Orders.Write}}
  stranger: {}
requests:
  status: GET https://api.example.com/status
  set-status: PUT https://api.example.com/status
  order: POST https://api.example.com/tenants/aaaaaaaa-aaaa-4aaa-8aaa-aaaaaaaaaaaa/orders
admit:
  status: [user, application, reader, other-tenant, stranger]
  order: [user, application]
refuse:
  order: {reader: insufficient_scope, other-tenant: tenant_not_allowed}
