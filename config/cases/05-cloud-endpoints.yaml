# tenantgate test --all-routes config/cases/05-cloud-endpoints.yaml
config: ../05-cloud-endpoints.yaml
x-billing: &billing
  iss: billing@my-project.iam.gserviceaccount.com
  sub: billing@my-project.iam.gserviceaccount.com
  aud: echo.endpoints.my-project.cloud.goog
callers:
  billing: {claims: *billing}
  in-anothers-name: {claims: {<<: *billing, sub: ann@example.com}}
  stranger: {}
requests:
  echo: POST https://echo.example.com/echo
  read: GET https://echo.example.com/messages/7
  undocumented: DELETE https://echo.example.com/messages/7
admit:
  echo: [billing]
  read: [billing]
refuse:
  undocumented: {billing: route_not_found}
