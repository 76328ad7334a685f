# tenantgate test --all-routes config/cases/03-arm-control-plane.yaml
config: ../03-arm-control-plane.yaml
x-a: &a {iss: "https://sts.windows.net/aaaaaaaa-aaaa-4aaa-8aaa-aaaaaaaaaaaa/", tid: aaaaaaaa-aaaa-4aaa-8aaa-aaaaaaaaaaaa, aud: "https://management.example.com", sub: ann}
x-b: &b {iss: "https://sts.windows.net/bbbbbbbb-bbbb-4bbb-8bbb-bbbbbbbbbbbb/", tid: bbbbbbbb-bbbb-4bbb-8bbb-bbbbbbbbbbbb, aud: "https://management.example.com", sub: bob}
x-app: &app {idtyp: app, appid: deployer}
callers:
  owner: {claims: {<<: [*a, *app]}}
  in-both: {claims: {<<: [*a, *app]}, auxiliary: [{<<: [*b, *app]}]}
  other-tenant: {claims: *b}
  stranger: {}
requests:
  read: GET https://management.example.com/subscriptions/5e1f0000-0000-4000-8000-000000000001/vms
  link:
    method: PUT
    url: https://management.example.com/subscriptions/5e1f0000-0000-4000-8000-000000000001/vms/one
    headers: {content-type: application/json}
    body: '{"network": "/subscriptions/5e1f0000-0000-4000-8000-000000000002/networks/two"}'
admit:
  read: [owner, in-both]
  link: [in-both]
refuse:
  link: {owner: linked_tenant_unauthorized, other-tenant: tenant_not_allowed}
