# tenantgate test --all-routes config/cases/07-mcp-server.yaml
config: ../07-mcp-server.yaml
x-user: &user {iss: "https://login.microsoftonline.com/aaaaaaaa-aaaa-4aaa-8aaa-aaaaaaaaaaaa/v2.0", aud: 11111111-1111-4111-8111-111111111111, sub: ann}
callers:
  user: {claims: {<<: *user, scp: tools.read}}
  no-scope: {claims: *user}
  stranger: {}
requests:
  call: POST https://tools.example.com/mcp
  metadata: GET https://tools.example.com/.well-known/oauth-protected-resource/mcp
admit:
  call: [user]
  metadata: [user, no-scope, stranger]
refuse:
  call: {no-scope: insufficient_scope, stranger: token_missing}
