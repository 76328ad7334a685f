# tenantgate test --all-routes config/cases/04-app-configuration.yaml
config: ../04-app-configuration.yaml
x-a: &a {iss: "https://sts.windows.net/aaaaaaaa-aaaa-4aaa-8aaa-aaaaaaaaaaaa/", tid: aaaaaaaa-aaaa-4aaa-8aaa-aaaaaaaaaaaa, aud: "https://red.stores.example.com", sub: ann}
x-b: &b {iss: "https://sts.windows.net/bbbbbbbb-bbbb-4bbb-8bbb-bbbbbbbbbbbb/", tid: bbbbbbbb-bbbb-4bbb-8bbb-bbbbbbbbbbbb, aud: "https://red.stores.example.com", sub: bob}
callers:
  red: {claims: *a}
  blue: {claims: {<<: *b, aud: "https://blue.stores.example.com"}}
  blue-posing-as-red: {claims: *b}
  stranger: {}
requests:
  red-store: GET https://red.stores.example.com/kv
  blue-store: GET https://blue.stores.example.com/kv
admit:
  red-store: [red]
  blue-store: [blue]
refuse:
  red-store: {blue: audience_not_allowed, blue-posing-as-red: tenant_not_allowed}
