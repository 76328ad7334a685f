// oidc-provider with a login form, rotating refresh tokens and both kinds of logout. Any name signs in.
//   node sign-in.js PORT SETTINGS_JSON
// It serves TLS with the folder's cert.pem and key.pem, and signs with its provider.pem.
// GET /events lists its grants and its back-channel calls.
// Settings: `client` (the metadata of the client gate), `lifetime` (of tokens, in seconds), and `omit` (members
// to leave out of the answer to a refresh).
import { createPrivateKey } from "node:crypto";
import { readFileSync } from "node:fs";
import { Agent, createServer } from "node:https";
import { text } from "node:stream/consumers";
import { setTimeout } from "node:timers/promises";
import Provider from "oidc-provider";

const API = "https://api.example.com";
const port = Number(process.argv[2]);
const { client, lifetime = 600, omit = [] } = JSON.parse(process.argv[3]);
const events = [];

// The library's own pages load a font from the internet.
const page = (title, body = "") => `<!doctype html><title>${title}</title><link rel="icon" href="data:,"><h1>${title}</h1>${body}`;
const LOGIN = '<form method="post"><input name="login"><button>Sign in</button><button name="cancel" value="yes">Cancel</button></form>';
const LOGOUT = '<button form="op.logoutForm" name="logout" value="yes">Sign out</button>';
const roles = (name) => (name === "ada" ? ["Viewer"] : []);

const provider = new Provider(`https://127.0.0.1:${port}`, {
  clients: [{ client_id: "gate", grant_types: ["authorization_code", "refresh_token"], ...client }],
  jwks: { keys: [createPrivateKey(readFileSync("provider.pem")).export({ format: "jwk" })] },
  claims: { openid: ["sub", "roles"], profile: ["name"] },
  findAccount: (_context, sub) => ({ accountId: sub, claims: () => ({ sub, name: sub, roles: roles(sub) }) }),
  features: {
    backchannelLogout: { enabled: true },
    devInteractions: { enabled: false },
    resourceIndicators: {
      enabled: true,
      defaultResource: () => API,
      useGrantedResource: () => true,
      getResourceServerInfo: () => ({ scope: "read", audience: API, accessTokenFormat: "jwt" }),
    },
    rpInitiatedLogout: {
      logoutSource: (context, form) => (context.body = page("Provider logout", form + LOGOUT)),
      postLogoutSuccessSource: (context) => (context.body = page("Provider logged out")),
    },
  },
  renderError: (context, { error, error_description }) => (context.body = page(error, error_description)),
  httpOptions: () => ({ agent: new Agent({ ca: readFileSync("ca.pem") }), signal: AbortSignal.timeout(30_000) }),
  pkce: { required: () => true },
  issueRefreshToken: () => true,
  rotateRefreshToken: !omit.includes("refresh_token"),
  ttl: { AccessToken: lifetime, IdToken: lifetime },
});

provider.use(async (context, next) => {
  await next();
  if (context.oidc?.route !== "token") return;
  const grant = context.oidc.params?.grant_type;
  events.push({ what: grant, error: context.body.error_description, expires: Date.now() / 1000 + lifetime });
  if (grant !== "refresh_token") return;
  for (const name of omit) delete context.body[name];
  // The old token is spent by now, so a second refresh that does not wait for this answer ends the grant.
  await setTimeout(300);
});
provider.on("backchannel.success", () => events.push({ what: "back-channel" }));
provider.on("backchannel.error", (_context, error) => events.push({ what: "back-channel", error: error.message }));

async function interact(request, response) {
  const { params, prompt, session, grantId } = await provider.interactionDetails(request, response);
  if (prompt.name === "login" && request.method === "GET") {
    return response.setHeader("content-type", "text/html").end(page("Provider login", LOGIN));
  }
  const form = new URLSearchParams(await text(request));
  if (form.has("cancel")) {
    const error_description = "The user said <b>no</b> & left.<script>document.title = 'ran'</script>";
    return provider.interactionFinished(request, response, { error: "access_denied", error_description });
  }
  const accountId = form.get("login") ?? session.accountId;
  const grant = (grantId && (await provider.Grant.find(grantId))) || new provider.Grant({ accountId, clientId: "gate" });
  grant.addOIDCScope(params.scope);
  grant.addResourceScope(API, params.scope);
  const login = form.has("login") && { login: { accountId } };
  await provider.interactionFinished(request, response, { ...login, consent: { grantId: await grant.save() } });
}

const answer = provider.callback();
createServer({ cert: readFileSync("cert.pem"), key: readFileSync("key.pem") }, (request, response) => {
  if (request.url === "/events") return response.end(JSON.stringify(events));
  if (!request.url.startsWith("/interaction/")) return answer(request, response);
  interact(request, response).catch((error) => response.writeHead(400, { "content-type": "text/html" }).end(page(error.name)));
}).listen(port, "127.0.0.1");
