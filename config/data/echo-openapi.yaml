swagger: "2.0"
info: {title: Echo, version: "1.0.0"}
host: echo.endpoints.my-project.cloud.goog
securityDefinitions:
  billing:
    type: oauth2
    flow: implicit
    authorizationUrl: ""
    x-google-issuer: billing@my-project.iam.gserviceaccount.com
security:
  - billing: []
paths:
  /echo:
    post:
      operationId: echo
      responses: {"200": {description: The request's message}}
  /messages/{id}:
    get:
      operationId: getMessage
      parameters: [{name: id, in: path, required: true, type: string}]
      responses: {"200": {description: An earlier message}}
