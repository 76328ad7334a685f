// An OpenID provider on loopback.   node provider.js PORT ENCRYPTION_KEY_PEM
// POST /rotate makes it sign with a new key, while it still publishes the old ones.
import { createPrivateKey, createPublicKey, generateKeyPairSync } from "node:crypto";
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import Provider from "oidc-provider";

const [port, encryptionKeyFile] = process.argv.slice(2);
const encrypt = { alg: "RSA-OAEP-256", enc: "A256GCM", key: createPublicKey(readFileSync(encryptionKeyFile)) };
const keys = [];

function withNewKey() {
  // The key is read back from PEM, since Node 20 may hang as it exports one that it has just made.
  const [publicKeyEncoding, privateKeyEncoding] = ["spki", "pkcs8"].map((type) => ({ type, format: "pem" }));
  const pair = generateKeyPairSync("rsa", { modulusLength: 2048, publicKeyEncoding, privateKeyEncoding });
  const privateKey = createPrivateKey(pair.privateKey);
  const kid = `key-${keys.length}`;
  keys.unshift({ ...privateKey.export({ format: "jwk" }), kid });
  const getResourceServerInfo = (_context, resource) => ({
    scope: "read",
    audience: "https://api.example.com",
    accessTokenFormat: "jwt",
    jwt: { sign: { alg: "RS256", kid }, ...(resource.endsWith("encrypted") && { encrypt }) },
  });
  return new Provider(`http://127.0.0.1:${port}`, {
    clients: [
      { client_id: "app", client_secret: "secret", grant_types: ["client_credentials"], redirect_uris: [], response_types: [] },
    ],
    features: { clientCredentials: { enabled: true }, resourceIndicators: { enabled: true, getResourceServerInfo } },
    jwks: { keys: structuredClone(keys) },
  }).callback();
}

let answer = withNewKey();
createServer((request, response) => {
  if (request.url !== "/rotate") return answer(request, response);
  answer = withNewKey();
  response.end();
}).listen(Number(port), "127.0.0.1");
