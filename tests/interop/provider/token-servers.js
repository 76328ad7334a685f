// Two servers that give the gateway tokens, with TLS from the folder's cert.pem and key.pem.
//   node token-servers.js PORT
// oidc-provider gives client credentials and introspects. Two of its clients have the keys in rsa.pem and ec.pem.
// At /exchange, @jmondi/oauth2-server exchanges a token that the key in keys.json signed, unless that is mallory's.
// Both take the secret in the file `secret`. The second signs with it too.
import { createPublicKey, randomUUID } from "node:crypto";
import { readFileSync } from "node:fs";
import { createServer } from "node:https";
import { text } from "node:stream/consumers";
import { AuthorizationServer, JwtService, OAuthException, OAuthRequest } from "@jmondi/oauth2-server";
import { handleVanillaError } from "@jmondi/oauth2-server/vanilla";
import Provider from "oidc-provider";

const port = Number(process.argv[2]);
const secret = readFileSync("secret", "utf8").trim();

const daemon = { grant_types: ["client_credentials"], redirect_uris: [], response_types: [] };
const signed = (client_id, file) => ({
  ...daemon,
  client_id,
  token_endpoint_auth_method: "private_key_jwt",
  jwks: { keys: [createPublicKey(readFileSync(file)).export({ format: "jwk" })] },
});
const provider = new Provider(`https://localhost:${port}`, {
  clients: [
    { ...daemon, client_id: "gate:header", client_secret: secret, token_endpoint_auth_method: "client_secret_basic" },
    { ...daemon, client_id: "gate:body", client_secret: secret, token_endpoint_auth_method: "client_secret_post" },
    signed("gate:rsa", "rsa.pem"),
    signed("gate:ec", "ec.pem"),
  ],
  scopes: ["read", "write"],
  features: {
    clientCredentials: { enabled: true },
    devInteractions: { enabled: false },
    introspection: { enabled: true },
    resourceIndicators: {
      enabled: true,
      getResourceServerInfo: (_context, audience) => ({ scope: "read write", audience, accessTokenFormat: "opaque" }),
    },
  },
});

const subjects = new JwtService(createPublicKey({ key: JSON.parse(readFileSync("keys.json")).keys[0], format: "jwk" }));
const exchanger = new AuthorizationServer(
  {
    getByIdentifier: async (id) => ({ id, secret }),
    isClientValid: async (_grant, client, given) => client.id === "gate" && given === secret,
  },
  { issueToken: async (client, scopes, user) => ({ accessToken: randomUUID(), client, scopes, user }), persist: async () => {} },
  { getAllByIdentifiers: async (names) => names.filter((name) => name === "read").map((name) => ({ name })), finalize: async (scopes) => scopes },
  secret,
);
exchanger.enableGrantType({
  grant: "urn:ietf:params:oauth:grant-type:token-exchange",
  async processTokenExchange({ subjectToken }) {
    const { sub } = await subjects.verify(subjectToken);
    if (sub === "mallory") throw OAuthException.badRequest("This subject may not be exchanged");
    return { id: sub };
  },
});

async function exchange(request, response) {
  const body = Object.fromEntries(new URLSearchParams(await text(request)));
  const answer = await exchanger.respondToAccessTokenRequest(new OAuthRequest({ headers: request.headers, body })).catch(handleVanillaError);
  response.writeHead(answer.status, answer.headers).end(JSON.stringify(answer.body));
}

const answer = provider.callback();
const tls = { cert: readFileSync("cert.pem"), key: readFileSync("key.pem") };
createServer(tls, (request, response) => (request.url === "/exchange" ? exchange : answer)(request, response))
  .listen(port, "127.0.0.1");
