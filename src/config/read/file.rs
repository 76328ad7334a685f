//! The config file as it is written. The doc comments become the schema's descriptions.

use schemars::JsonSchema;
use serde::Deserialize;

use super::value::{
    Address, Cel, ClaimValue, FileOr, List, Map, Network, Number, OnOr, PerTime, Size, Switch, Text, Time,
};
use crate::auth::{BindingMode, Mode, SessionToken};
use crate::dialect::Dialect;
use crate::forward::Grant;
use crate::jose::Algorithm;
use crate::respond::Style;
use crate::telemetry::log::{AccessLog, Format, WhenFull};

macro_rules! sections {
    ($($section:item)*) => {
        $(#[derive(Clone, Deserialize, JsonSchema)]
        #[serde(deny_unknown_fields)]
        $section)*
    };
}

sections! {
    /// The configuration of tenantgate. Relative paths start from this file's folder.
    #[schemars(title = "tenantgate", extend("patternProperties" = {"^x-": {}}))]
    pub(crate) struct File {
        pub(crate) listen: Listen,
        #[serde(default)]
        pub(crate) admin: Admin,
        #[serde(default)]
        pub(crate) log: Log,
        #[serde(default)]
        pub(crate) limits: Limits,
        /// Who may sign tokens, by a name that routes use.
        #[serde(default)]
        pub(crate) issuers: Map<Issuer>,
        /// Customers that each have an entry of their own.
        pub(crate) tenants: Option<Tenants>,
        /// RSA keys that open EncryptedBearer tokens.
        #[serde(default)]
        pub(crate) decryption_keys: Vec<DecryptionKey>,
        /// From a subscription, store or other resource id to the tenants that may manage it.
        #[serde(default)]
        pub(crate) owners: Map<List>,
        /// A file with more of the `owners` mapping.
        pub(crate) owners_file: Option<Text>,
        /// A file with `tokens` (jti or uti) and `subjects` (sub or oid, each with a time).
        pub(crate) revoked_file: Option<Text>,
        /// The keys that sign `forward.assertion`.
        pub(crate) signing: Option<Signing>,
        /// The cookies of people who sign in. With it, the gateway answers /.tenantgate/ on each host.
        pub(crate) sessions: Option<Sessions>,
        /// Backends, by a name that routes use. The decision service needs none.
        #[serde(default)]
        pub(crate) upstreams: Map<Upstream>,
        /// Token buckets, by a name that routes use.
        #[serde(default)]
        pub(crate) rate_limits: Map<RateLimit>,
        /// Redis or Valkey, through which replicas share rate limits, used DPoP proofs, revocations and sessions.
        pub(crate) store: Option<Store>,
        /// OpenTelemetry spans, over OTLP and HTTP.
        pub(crate) tracing: Option<Tracing>,
        /// The first match wins. No match is a 404.
        pub(crate) routes: Vec<Route>,
    }

    /// A file that `include` names.
    pub(crate) struct Included {
        #[serde(default)]
        pub(crate) upstreams: Map<Upstream>,
        #[serde(default)]
        pub(crate) rate_limits: Map<RateLimit>,
        pub(crate) routes: Vec<Route>,
    }

    pub(crate) struct Tenants {
        /// Each *.yaml in this folder maps tenant ids to entries.
        pub(crate) dir: Text,
        /// Private addresses that tenants' issuers may have.
        #[serde(default)]
        pub(crate) allow_networks: List<Network>,
    }

    pub(crate) struct Listen {
        /// Default 0.0.0.0:8443. A change needs a restart.
        pub(crate) address: Option<Address>,
        /// Required unless `plaintext` is true.
        pub(crate) tls: Option<Tls>,
        /// Serve without TLS, for when a mesh ends it.
        #[serde(default)]
        pub(crate) plaintext: bool,
        /// Answer this proxy's questions about requests, and forward nothing.
        pub(crate) decision_service: Option<Dialect>,
        /// Only these peers' x-forwarded-* and forwarded headers are kept.
        #[serde(default)]
        pub(crate) trusted_proxies: List<Network>,
        /// Default: the CPUs available. A change needs a restart.
        pub(crate) workers: Option<Number<usize>>,
        #[serde(default)]
        pub(crate) drain: Drain,
    }

    #[derive(PartialEq)]
    pub(crate) struct Tls {
        /// PEM: the certificate, then any intermediates.
        pub(crate) cert: Text,
        /// PEM: PKCS#8, PKCS#1 or SEC1.
        pub(crate) key: Text,
        /// More certificates, chosen by SNI. `cert` is the fallback.
        #[serde(default)]
        pub(crate) certificates: Vec<KeyPair>,
        /// PEM roots that verify client certificates.
        pub(crate) client_ca: Option<Text>,
        /// Default with client_ca: required.
        pub(crate) client_certificates: Option<BindingMode>,
    }

    #[derive(PartialEq)]
    pub(crate) struct KeyPair {
        /// PEM: the certificate, then any intermediates.
        pub(crate) cert: Text,
        pub(crate) key: Text,
    }

    pub(crate) struct Signing {
        /// The iss of each assertion.
        pub(crate) iss: Text,
        /// PEM private keys. The first signs, and the admin port publishes all at /.well-known/jwks.json.
        pub(crate) keys: List,
    }

    /// What happens after SIGTERM.
    #[derive(Default)]
    pub(crate) struct Drain {
        /// Go on accepting for this long. Default 5s.
        pub(crate) min: Option<Time>,
        /// Let requests finish until this long after the signal. Default 25s.
        pub(crate) max: Option<Time>,
    }

    /// Serves /metrics, /healthz and /readyz, without TLS.
    #[derive(Default)]
    pub(crate) struct Admin {
        /// Default 127.0.0.1:9464. A change needs a restart.
        pub(crate) address: Option<Address>,
    }

    #[derive(Default)]
    pub(crate) struct Log {
        /// Which requests get a line. Default denied.
        #[serde(default)]
        pub(crate) access: AccessLog,
        /// Default: text on a terminal, else json.
        pub(crate) format: Option<Format>,
        /// Further claims of a verified token to write in its request's line.
        #[serde(default)]
        pub(crate) claims: List,
        /// What becomes of a request whose line the log has no room for. Default drop, which loses the line.
        #[serde(default)]
        pub(crate) when_full: WhenFull,
    }

    #[derive(Default)]
    pub(crate) struct Limits {
        /// A request's target and headers together. Default 128KiB.
        pub(crate) headers: Option<Size>,
        /// One token. Default 32KiB.
        pub(crate) token: Option<Size>,
        /// One body that the gateway must read. All others stream, unlimited. Default 4MiB.
        pub(crate) inspected_body: Option<Size>,
        /// All the bodies being held at once. Default 16 times inspected_body, and at least 64MiB.
        pub(crate) buffered_total: Option<Size>,
        /// The cache of verified tokens. Default 16MiB.
        pub(crate) token_cache: Option<Size>,
        /// For the TLS handshake, and for a request's head. Default 10s.
        pub(crate) header_timeout: Option<Time>,
        /// For idle connections and stalled bodies. Default 75s.
        pub(crate) idle_timeout: Option<Time>,
        /// Open client connections. Default 10000.
        pub(crate) connections: Option<Number<usize>>,
        /// Those of one address, or /64, that is not a trusted proxy. Default: no limit.
        pub(crate) connections_per_client: Option<Number<usize>>,
        /// Rate-limit buckets that are not full. Default 1750000.
        pub(crate) rate_buckets: Option<Number<usize>>,
        /// DPoP proofs that are remembered against replay. Default 500000.
        pub(crate) proofs: Option<Number<usize>>,
        /// Requests in flight beyond each connection's first, in all. Default: connections, and at least 1000.
        pub(crate) streams: Option<Number<usize>>,
        /// What an HTTP/2 client is told that it may have in flight. Default 200.
        pub(crate) streams_per_connection: Option<Number<usize>>,
        /// How far an HTTP/2 upload may run ahead of its backend. Default: 64KiB at first, and more while it moves fast.
        pub(crate) upload_window: Option<Size>,
        /// All the request heads that are still arriving, beyond 16KiB of each. Default 32MiB.
        pub(crate) unfinished_heads: Option<Size>,
        /// What the kernel may hold unread for each TCP socket. Default: as the kernel tunes it.
        pub(crate) receive_buffer: Option<Size>,
    }

    pub(crate) struct Issuer {
        /// Exact values of the iss claim. {tenantid} stands for the token's own tenant.
        pub(crate) iss: List,
        /// URL of an OpenID discovery document. With no key source, it is derived from a literal iss.
        /// With {tenantid} in it, or in jwks_uri, each tenant has keys of its own.
        pub(crate) discovery: Option<Text>,
        /// URL of a JWK Set, or of a map from key id to certificate.
        pub(crate) jwks_uri: Option<Text>,
        /// A JWK Set, a map of certificates, or PEM public keys and certificates.
        pub(crate) keys_file: Option<Text>,
        /// A secret of at least 32 bytes, or several during a rotation. The only source of HS* keys.
        pub(crate) secret_file: Option<List>,
        /// How secret_file is written. Default base64url.
        pub(crate) secret_encoding: Option<SecretEncoding>,
        /// Allow http:// beyond loopback.
        #[serde(default)]
        pub(crate) allow_http: bool,
        /// PEM roots or the server's own certificate, beside the system's roots.
        pub(crate) ca_file: Option<Text>,
        /// Sent with each fetch, but only to the origin that this entry names. Read anew each time.
        pub(crate) bearer_token_file: Option<Text>,
        /// Default: every algorithm that fits the key.
        pub(crate) algorithms: Option<List<Algorithm>>,
        /// Named in challenges, and may hold {tenantid}. Default: discovery's authorization_endpoint.
        pub(crate) authority: Option<Text>,
        /// Default sub. The first that is a non-empty string; any but the first is written CLAIM:VALUE.
        pub(crate) subject_claim: Option<List>,
        /// Read in place of aud.
        pub(crate) audience_claim: Option<Text>,
        /// Default roles. All count, and an object gives its members' names.
        pub(crate) roles_claim: Option<List>,
        /// Default scp, else scope.
        pub(crate) scopes_claim: Option<List>,
        /// A CEL expression over `claims` that is true of an application's token. Default: Entra's rule.
        pub(crate) app_only_if: Option<Cel>,
        /// The typ header that tokens must have, such as at+jwt. Case and "application/" are ignored.
        pub(crate) typ: Option<Text>,
        /// Departures from the JWT format that this issuer is allowed.
        #[serde(default)]
        pub(crate) tolerate: List<Quirk>,
        /// The gateway's own registration at this issuer: for sign-in, credentials and introspection.
        pub(crate) client: Option<Client>,
        /// Ask the issuer about opaque tokens (RFC 7662).
        pub(crate) introspection: Option<Introspection>,
        /// Every token of this entry is of this tenant, whatever it claims.
        pub(crate) tenant: Option<Text>,
        /// From a route's audience to what this issuer calls it as well.
        #[serde(default)]
        pub(crate) audience_aliases: Map<List>,
        /// From this issuer's roles to the routes' roles. With it, only mapped roles count.
        pub(crate) role_map: Option<Map<List>>,
        /// Default tid.
        pub(crate) tenant_claim: Option<Text>,
        /// The tenants that this issuer may speak for. Default "*".
        pub(crate) tenants: Option<List>,
        /// A claim that is equal in all of one user's tokens. Needs listed tenants.
        pub(crate) principal_claim: Option<Text>,
        /// Default 5s.
        pub(crate) clock_skew: Option<Time>,
        /// Default 1h, or as soon as 5m by Cache-Control.
        pub(crate) refresh: Option<Time>,
        /// The least time between fetches caused by unknown key ids. Default 10s.
        pub(crate) refetch_cooldown: Option<Time>,
        /// How long the last good keys outlive a failing issuer. Default 24h.
        pub(crate) max_stale: Option<Time>,
    }

    /// It needs one of secret_file, key_file and assertion_file.
    pub(crate) struct Client {
        pub(crate) id: Text,
        pub(crate) secret_file: Option<Text>,
        /// Where the secret is sent. Default header.
        pub(crate) secret_in: Option<SecretPlace>,
        /// A PEM private key, for private_key_jwt.
        pub(crate) key_file: Option<Text>,
        /// The key's certificate, by whose x5t Entra finds it.
        pub(crate) cert_file: Option<Text>,
        /// A workload identity's token. Read anew each time.
        pub(crate) assertion_file: Option<Text>,
    }

    pub(crate) struct Sessions {
        /// One key on each line, such as from openssl rand -base64 32. The first seals, and all open.
        pub(crate) keys_file: Text,
        /// From the sign-in to the end of the session. Default 8h.
        pub(crate) lifetime: Option<Time>,
        /// A session ends after this long with no request. Default 1h.
        pub(crate) idle: Option<Time>,
    }

    pub(crate) struct SignIn {
        /// A name in `issuers`. Default: the route's only one, or with tenant_issuers that of the host's or path's tenant.
        pub(crate) issuer: Option<Text>,
        /// Default profile, and with token: access the route's own. openid is always added.
        pub(crate) scopes: Option<List>,
        /// Which of the session's tokens is the primary. Default id.
        #[serde(default)]
        pub(crate) token: SessionToken,
    }

    /// A token for the backend, which the gateway asks an issuer for.
    pub(crate) struct Credential {
        pub(crate) grant: Grant,
        /// A name in `issuers`. Default: the route's only one, or else each caller's own.
        pub(crate) issuer: Option<Text>,
        pub(crate) scopes: Option<List>,
        pub(crate) audience: Option<List>,
        pub(crate) resource: Option<List>,
        /// Default: discovery's token_endpoint. It may hold {tenantid}.
        pub(crate) token_url: Option<Text>,
        /// A header for the bare token. Default: Authorization, with the scheme Bearer.
        pub(crate) header: Option<Text>,
    }

    pub(crate) struct Introspection {
        /// The gateway's own client at the issuer. Default: the entry's `client`.
        pub(crate) client_id: Option<Text>,
        pub(crate) client_secret_file: Option<Text>,
        /// Default: discovery's introspection_endpoint.
        pub(crate) url: Option<Text>,
        /// How long an answer counts, and so how long a revoked token can still pass. Default 30s.
        pub(crate) cache: Option<Time>,
        /// Which tokens are asked about. Default opaque.
        #[serde(default)]
        pub(crate) tokens: IntrospectedTokens,
        /// Only tokens that begin with this are asked about.
        pub(crate) prefix: Option<Text>,
        /// This issuer never calls a refresh token active, so its answers need no type or aud.
        #[serde(default)]
        pub(crate) access_tokens_only: bool,
    }

    pub(crate) struct DecryptionKey {
        /// A PEM RSA private key.
        pub(crate) key: Text,
        /// Its certificate, for tokens that name the key by x5t.
        pub(crate) cert: Option<Text>,
        pub(crate) kid: Option<Text>,
    }

    pub(crate) struct Upstream {
        /// http://HOST:PORT, https://HOST:PORT or unix:/PATH. Requests are balanced over a list, and over a name's addresses.
        pub(crate) url: List,
        /// Without it, an address that fails to connect rests until it connects again.
        pub(crate) health: Option<Health>,
        /// Whether an address leaves for a while after five 5xx answers or timeouts in a row. Default on.
        pub(crate) outliers: Option<Switch>,
        /// For a backend that asks for one.
        pub(crate) client_certificate: Option<KeyPair>,
        #[serde(default)]
        pub(crate) protocol: Protocol,
        /// PEM roots or the server's own certificate, beside the system's roots.
        pub(crate) ca_file: Option<Text>,
        /// From the end of the request to the response's head. Default 60s.
        pub(crate) timeout: Option<Time>,
        /// Send the client's Host rather than the url's. Default true.
        pub(crate) preserve_host: Option<bool>,
    }

    /// An address gets requests while it answers a GET of this path with 2xx.
    pub(crate) struct Health {
        pub(crate) path: Text,
        /// Default 5s.
        pub(crate) interval: Option<Time>,
    }

    pub(crate) struct RateLimit {
        /// Any of tenant, client, subject, address and captures such as "{id}". Default: one bucket for all.
        #[serde(default)]
        pub(crate) by: List,
        /// How fast a bucket refills.
        pub(crate) rate: PerTime,
        /// How many tokens a bucket holds. Default: the number in `rate`.
        pub(crate) burst: Option<Number<u32>>,
        /// Default: all. GET includes HEAD.
        pub(crate) methods: Option<List>,
        /// A response header for the tokens that are left.
        pub(crate) remaining_header: Option<Text>,
    }

    pub(crate) struct Store {
        /// redis://[USER@]HOST[:PORT][/DATABASE], or rediss:// for TLS.
        pub(crate) url: Text,
        pub(crate) password_file: Option<Text>,
        /// PEM roots or the server's own certificate, beside the system's roots.
        pub(crate) ca_file: Option<Text>,
        /// The longest that a request waits for the store. Default 50ms.
        pub(crate) timeout: Option<Time>,
    }

    pub(crate) struct Tracing {
        /// The collector, such as http://127.0.0.1:4318. /v1/traces is added.
        pub(crate) endpoint: Text,
        /// The share of requests that get spans. Default 1. A trusted proxy's own decision outranks it.
        #[schemars(range(min = 0, max = 1))]
        pub(crate) sample: Option<Number<f64>>,
        /// Default tenantgate.
        pub(crate) service_name: Option<Text>,
        /// PEM roots or the server's own certificate, beside the system's roots.
        pub(crate) ca_file: Option<Text>,
    }

    pub(crate) struct Route {
        /// A file of routes that stand here, or a glob of such files. They must lie within this entry's `path` and `hosts`.
        pub(crate) include: Option<Text>,
        /// For metrics and logs. Default: route-N, by its place.
        pub(crate) name: Option<Text>,
        /// Default: any. A leading * is one label. Case, port and a final dot are ignored.
        pub(crate) hosts: Option<List>,
        /// A prefix of whole segments, ignoring case. {name} captures one, or a part as in v{n} or {name}.{ext}. Default /.
        pub(crate) path: Option<Text>,
        /// An OpenAPI document. Each of its operations is an exact route below `path`, and all else there is a 404.
        pub(crate) openapi: Option<FileOr<OpenApi>>,
        /// Match nothing below the path. A final slash is ignored.
        #[serde(default)]
        pub(crate) exact: bool,
        /// Replaces the matched part of the path for the backend, and may use its captures.
        pub(crate) rewrite: Option<Text>,
        /// Default: all. GET includes HEAD.
        pub(crate) methods: Option<List>,
        /// A name in `upstreams`.
        pub(crate) upstream: Option<Text>,
        pub(crate) federate: Option<Federate>,
        /// The style of refusals. Default oauth.
        #[serde(default)]
        pub(crate) errors: Style,
        pub(crate) cors: Option<Cors>,
        /// Tell clients, such as MCP's, where to get a token (RFC 9728).
        pub(crate) resource_metadata: Option<ResourceMetadata>,
        /// Admit everyone. A route needs this, `auth` or `deny`.
        #[serde(default)]
        pub(crate) public: bool,
        /// Refuse everyone.
        #[serde(default)]
        pub(crate) deny: bool,
        pub(crate) auth: Option<Auth>,
        /// Names in `rate_limits`. An admitted request takes a token from each.
        #[serde(default)]
        pub(crate) rate_limits: List,
        #[serde(default)]
        pub(crate) forward: Forward,
    }

    pub(crate) struct OpenApi {
        /// OpenAPI 2.0 to 3.1, as JSON or YAML.
        pub(crate) file: Text,
        /// What an operation's list of scopes means. Default all, as OpenAPI says.
        #[serde(default)]
        pub(crate) scope_lists: ScopeLists,
        /// Let `security: []` make an operation public, and `{}` make its credentials optional. Default false.
        pub(crate) allow_public: Option<bool>,
    }

    /// The gateway answers preflights, and lets these origins read responses and refusals.
    pub(crate) struct Cors {
        /// Such as https://app.example.com, or "*".
        pub(crate) origins: List,
        /// Also for requests that carry cookies.
        #[serde(default)]
        pub(crate) credentials: bool,
    }

    pub(crate) struct Auth {
        #[serde(default)]
        pub(crate) mode: Mode,
        /// Names in `issuers`. May be left out while there is only one.
        pub(crate) issuers: Option<List>,
        /// Also take the tokens of each tenant's own issuer. With it, `issuers` has no default.
        #[serde(default)]
        pub(crate) tenant_issuers: bool,
        /// Send a browser that has no credential to an issuer, and take its session as the primary.
        pub(crate) sign_in: Option<OnOr<SignIn>>,
        /// Exact and case-sensitive. {host} is the Host header as sent.
        pub(crate) audiences: Option<List>,
        /// Adds the audiences NAME and https://NAME.
        pub(crate) service_name: Option<Text>,
        /// The primary token's tenant: ids, "*", a path capture such as "{tenant}", "{host}" for the tenant that lists the
        /// host, or "{known}" for any that has an entry.
        pub(crate) tenants: Option<List>,
        /// A capture, "{host}" or a literal. The primary's tenant must be among that id's owners.
        pub(crate) owner: Option<Text>,
        /// All of them, from scp or scope.
        pub(crate) scopes: Option<List>,
        /// One of them, as well as all of `scopes`.
        pub(crate) scopes_any_of: Option<List>,
        /// Any of them, as well as the scopes.
        pub(crate) roles: Option<List>,
        /// For app-only tokens, any of these stands in for scopes and roles.
        pub(crate) app_roles: Option<List>,
        /// Each claim must equal or contain one of its values.
        #[serde(default)]
        pub(crate) claims: Map<List<ClaimValue>>,
        /// A CEL expression over the tokens and the request, which must be true.
        pub(crate) allow_if: Option<Cel>,
        /// Places for the primary token, beside Authorization.
        #[serde(default)]
        pub(crate) token_sources: Vec<TokenSource>,
        /// Read only token_sources. Authorization goes to the backend unread.
        #[serde(default)]
        pub(crate) ignore_authorization: bool,
        /// Turns on the HMAC-SHA256 scheme with this file's credentials.
        pub(crate) hmac_keys_file: Option<Text>,
        /// Takes this file's API keys. The route also takes tokens if it names an audience or an issuer.
        pub(crate) api_keys_file: Option<Text>,
        #[serde(default)]
        pub(crate) auxiliary: Auxiliary,
        pub(crate) linked: Option<Linked>,
        /// Demand a DPoP proof for tokens that are bound to a key (RFC 9449).
        pub(crate) dpop: Option<BindingMode>,
        /// A secret that turns on server nonces. Replicas with the same one accept each other's.
        pub(crate) dpop_nonce_file: Option<Text>,
        /// Demand the client certificate that a token is bound to (RFC 8705).
        pub(crate) certificate_binding: Option<BindingMode>,
        pub(crate) step_up: Option<StepUp>,
        /// Close a WebSocket when the first of its tokens expires.
        #[serde(default)]
        pub(crate) close_websockets_at_expiry: bool,
    }

    /// How, and how lately, the user must have signed in.
    pub(crate) struct StepUp {
        /// The acr claim is one of these.
        pub(crate) acr: Option<List>,
        /// The auth_time claim is at most this old.
        pub(crate) max_age: Option<Time>,
        /// Entra's acrs claim holds this authentication context.
        pub(crate) acrs: Option<Text>,
    }

    pub(crate) struct ResourceMetadata {
        /// The URL that clients call.
        pub(crate) resource: Text,
        /// Default: the issuers' literal iss.
        pub(crate) authorization_servers: Option<List>,
        /// As clients must ask for them. Default: the route's.
        pub(crate) scopes: Option<List>,
    }

    /// The caller's identity as a short JWT that `signing` signs.
    pub(crate) struct Assertion {
        pub(crate) audience: Text,
        /// Default x-tenantgate-assertion.
        pub(crate) header: Option<Text>,
    }

    /// One of a header, a query parameter and a cookie.
    pub(crate) struct TokenSource {
        pub(crate) header: Option<Text>,
        pub(crate) query: Option<Text>,
        /// Read only when no other credential came, and refused for writes from other origins.
        pub(crate) cookie: Option<Text>,
    }

    /// Rules for x-ms-authorization-auxiliary. The defaults hold when this is left out, too.
    #[derive(Default)]
    pub(crate) struct Auxiliary {
        /// Default 0.
        pub(crate) min: Option<Number<usize>>,
        /// Default 3, and never more.
        #[schemars(range(max = 3))]
        pub(crate) max: Option<Number<usize>>,
        /// Default "*". The route's tenants and owner bind only the primary.
        pub(crate) tenants: Option<List>,
        /// For these client ids, user tokens need only share the client id.
        #[serde(default)]
        pub(crate) trusted_clients: List,
    }

    /// Where a request names other resources. Each must be in a tenant that it has a token for.
    pub(crate) struct Linked {
        /// Check every string and member name of the JSON body, and every query value, that is an id.
        #[serde(default)]
        pub(crate) anywhere: bool,
        /// Paths in the JSON body, such as "properties.interfaces[*].id".
        #[serde(default)]
        pub(crate) body: List,
        #[serde(default)]
        pub(crate) query: List,
        #[serde(default)]
        pub(crate) headers: List,
        /// How a resource id names its key in `owners`. Default /subscriptions/{id}.
        pub(crate) resource: Option<Text>,
    }

    #[derive(Default)]
    pub(crate) struct Forward {
        /// Keep the credentials. Default false, but true on public and report-mode routes.
        pub(crate) tokens: Option<bool>,
        /// From a header's name to the primary's claim that fills it.
        #[serde(default)]
        pub(crate) claims: Map<Text>,
        /// A header for all of the primary's claims, as unpadded base64url.
        pub(crate) payload: Option<Text>,
        /// End the payload with = padding, for decoders that need it.
        #[serde(default)]
        pub(crate) payload_padded: bool,
        pub(crate) assertion: Option<Assertion>,
        pub(crate) credential: Option<Credential>,
    }

    /// Ask several providers at once and merge their answers.
    pub(crate) struct Federate {
        /// For all providers together. Default 10s.
        pub(crate) timeout: Option<Time>,
        /// The order of collections when the request has no $orderby, such as "eventDateTime desc".
        pub(crate) order_by: Option<Text>,
        /// Writes carry {"value": [items]}, and are answered item by item.
        #[serde(default)]
        pub(crate) bulk: bool,
        pub(crate) providers: Vec<Provider>,
    }

    pub(crate) struct Provider {
        pub(crate) vendor: Text,
        pub(crate) provider: Text,
        /// A name in `upstreams`.
        pub(crate) upstream: Text,
    }
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Protocol {
    #[default]
    Http1,
    /// On http:// and unix: this is h2c.
    Http2,
}

#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum SecretEncoding {
    Base64url,
    /// The file's own bytes, less a final line end.
    Text,
}

#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Quirk {
    /// "=" after a token's segments.
    Padding,
    /// An nbf or iat of 0 counts as absent.
    ZeroTimes,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum IntrospectedTokens {
    /// Those that are neither a JWS nor a JWE.
    #[default]
    Opaque,
    /// Also a JWT with this entry's iss, and a JWE that none of decryption_keys opens.
    All,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum ScopeLists {
    /// A caller needs every scope of a list.
    #[default]
    All,
    /// A caller needs any one of them.
    Any,
}

#[derive(Clone, Copy, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum SecretPlace {
    /// client_secret_basic.
    Header,
    /// client_secret_post.
    Body,
}
