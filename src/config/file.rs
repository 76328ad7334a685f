//! The config file as it is written. The doc comments become the schema's descriptions.

use schemars::JsonSchema;
use serde::Deserialize;

use super::value::{Address, ClaimValue, List, Map, Network, Size, Text, Time};
use crate::jose::Algorithm;
use crate::respond::Style;
use crate::telemetry::log::Format;

macro_rules! sections {
    ($($section:item)*) => {
        $(#[derive(Deserialize, JsonSchema)]
        #[serde(deny_unknown_fields)]
        $section)*
    };
}

sections! {
    /// The configuration of tenantgate. Relative paths start from this file's folder.
    #[schemars(title = "tenantgate")]
    pub(super) struct File {
        pub(super) listen: Listen,
        #[serde(default)]
        pub(super) admin: Admin,
        #[serde(default)]
        pub(super) log: Log,
        #[serde(default)]
        pub(super) limits: Limits,
        /// Who may sign tokens, by a name that routes use.
        #[serde(default)]
        pub(super) issuers: Map<Issuer>,
        /// RSA keys that open EncryptedBearer tokens.
        #[serde(default)]
        pub(super) decryption_keys: Vec<DecryptionKey>,
        /// From a subscription, store or other resource id to the tenants that may manage it.
        #[serde(default)]
        pub(super) owners: Map<List>,
        /// A file with more of the `owners` mapping.
        pub(super) owners_file: Option<Text>,
        /// A file with `tokens` (jti or uti) and `subjects` (sub or oid, each with a time).
        pub(super) revoked_file: Option<Text>,
        /// Backends, by a name that routes use.
        pub(super) upstreams: Map<Upstream>,
        /// The first match wins. No match is a 404.
        pub(super) routes: Vec<Route>,
    }

    pub(super) struct Listen {
        /// Default 0.0.0.0:8443. A change needs a restart.
        pub(super) address: Option<Address>,
        /// Required unless `plaintext` is true.
        pub(super) tls: Option<Tls>,
        /// Serve without TLS, for when a mesh ends it.
        #[serde(default)]
        pub(super) plaintext: bool,
        /// Only these peers' x-forwarded-* and forwarded headers are kept.
        #[serde(default)]
        pub(super) trusted_proxies: List<Network>,
        /// Default: the CPUs available. A change needs a restart.
        pub(super) workers: Option<usize>,
        #[serde(default)]
        pub(super) drain: Drain,
    }

    #[derive(Clone)]
    pub(super) struct Tls {
        /// PEM: the certificate, then any intermediates.
        pub(super) cert: Text,
        /// PEM: PKCS#8, PKCS#1 or SEC1.
        pub(super) key: Text,
    }

    /// What happens after SIGTERM.
    #[derive(Default)]
    pub(super) struct Drain {
        /// Go on accepting for this long. Default 5s.
        pub(super) min: Option<Time>,
        /// Let requests finish until this long after the signal. Default 25s.
        pub(super) max: Option<Time>,
    }

    /// Serves /metrics, /healthz and /readyz, without TLS.
    #[derive(Default)]
    pub(super) struct Admin {
        /// Default 127.0.0.1:9464. A change needs a restart.
        pub(super) address: Option<Address>,
    }

    #[derive(Default)]
    pub(super) struct Log {
        /// Which requests get a line. Default denied.
        #[serde(default)]
        pub(super) access: AccessLog,
        /// Default: text on a terminal, else json.
        pub(super) format: Option<Format>,
    }

    #[derive(Default)]
    pub(super) struct Limits {
        /// A request's target and headers together. Default 128KiB.
        pub(super) headers: Option<Size>,
        /// One token. Default 32KiB.
        pub(super) token: Option<Size>,
        /// One body that the gateway must read. All others stream, unlimited. Default 4MiB.
        pub(super) inspected_body: Option<Size>,
        /// All the bodies being held at once. Default 16 times inspected_body, and at least 64MiB.
        pub(super) buffered_total: Option<Size>,
        /// The cache of verified tokens. Default 16MiB.
        pub(super) token_cache: Option<Size>,
        /// For the TLS handshake, and for a request's head. Default 10s.
        pub(super) header_timeout: Option<Time>,
        /// For idle connections and stalled bodies. Default 75s.
        pub(super) idle_timeout: Option<Time>,
        /// Open client connections. Default 10000.
        pub(super) connections: Option<usize>,
    }

    pub(super) struct Issuer {
        /// Exact values of the iss claim. {tenantid} stands for the token's own tenant.
        pub(super) iss: List,
        /// URL of an OpenID discovery document. With no key source, it is derived from a literal iss.
        pub(super) discovery: Option<Text>,
        /// URL of a JWK Set, or of a map from key id to certificate.
        pub(super) jwks_uri: Option<Text>,
        /// A JWK Set, a map of certificates, or PEM public keys and certificates.
        pub(super) keys_file: Option<Text>,
        /// A base64url secret of at least 32 bytes. The only source of HS* keys.
        pub(super) secret_file: Option<Text>,
        /// Allow http:// beyond loopback.
        #[serde(default)]
        pub(super) allow_http: bool,
        /// PEM roots, added to the system's.
        pub(super) ca_file: Option<Text>,
        /// Default: every algorithm that fits the key.
        pub(super) algorithms: Option<List<Algorithm>>,
        /// Named in challenges, and may hold {tenantid}. Default: discovery's authorization_endpoint.
        pub(super) authority: Option<Text>,
        /// Default tid.
        pub(super) tenant_claim: Option<Text>,
        /// The tenants that this issuer may speak for. Default "*".
        pub(super) tenants: Option<List>,
        /// A claim that is equal in all of one user's tokens. Needs listed tenants.
        pub(super) principal_claim: Option<Text>,
        /// Default 5s.
        pub(super) clock_skew: Option<Time>,
        /// Default 1h, or sooner by Cache-Control.
        pub(super) refresh: Option<Time>,
        /// The least time between fetches caused by unknown key ids. Default 10s.
        pub(super) refetch_cooldown: Option<Time>,
        /// How long the last good keys outlive a failing issuer. Default 24h.
        pub(super) max_stale: Option<Time>,
    }

    pub(super) struct DecryptionKey {
        /// A PEM RSA private key.
        pub(super) key: Text,
        /// Its certificate, for tokens that name the key by x5t.
        pub(super) cert: Option<Text>,
        pub(super) kid: Option<Text>,
    }

    pub(super) struct Upstream {
        /// http://HOST:PORT, https://HOST:PORT or unix:/PATH.
        pub(super) url: Text,
        #[serde(default)]
        pub(super) protocol: Protocol,
        /// PEM roots, added to the system's.
        pub(super) ca_file: Option<Text>,
        /// From the end of the request to the response's head. Default 60s.
        pub(super) timeout: Option<Time>,
        /// Send the client's Host rather than the url's. Default true.
        pub(super) preserve_host: Option<bool>,
    }

    pub(super) struct Route {
        /// For metrics and logs. Default: route-N, by its place.
        pub(super) name: Option<Text>,
        /// Default: any. A leading * is one label. Case, port and a final dot are ignored.
        pub(super) hosts: Option<List>,
        /// A prefix of whole segments, ignoring case. {name} captures one. Default /.
        pub(super) path: Option<Text>,
        /// Default: all. GET includes HEAD.
        pub(super) methods: Option<List>,
        /// A name in `upstreams`.
        pub(super) upstream: Option<Text>,
        pub(super) federate: Option<Federate>,
        /// The style of refusals. Default oauth.
        #[serde(default)]
        pub(super) errors: Style,
        pub(super) cors: Option<Cors>,
        /// Admit everyone. A route needs this or `auth`.
        #[serde(default)]
        pub(super) public: bool,
        pub(super) auth: Option<Auth>,
        #[serde(default)]
        pub(super) forward: Forward,
    }

    /// The gateway answers preflights, and lets these origins read responses and refusals.
    pub(super) struct Cors {
        /// Such as https://app.example.com, or "*".
        pub(super) origins: List,
        /// Also for requests that carry cookies.
        #[serde(default)]
        pub(super) credentials: bool,
    }

    pub(super) struct Auth {
        #[serde(default)]
        pub(super) mode: Mode,
        /// Names in `issuers`. May be left out while there is only one.
        pub(super) issuers: Option<List>,
        /// Exact and case-sensitive. {host} is the Host header as sent.
        pub(super) audiences: Option<List>,
        /// Adds the audiences NAME and https://NAME.
        pub(super) service_name: Option<Text>,
        /// The primary token's tenant: ids, "*", or a path capture such as "{tenant}".
        pub(super) tenants: Option<List>,
        /// A capture, "{host}" or a literal. The primary's tenant must be among that id's owners.
        pub(super) owner: Option<Text>,
        /// All of them, from scp or scope.
        pub(super) scopes: Option<List>,
        /// Any of them, as well as the scopes.
        pub(super) roles: Option<List>,
        /// For app-only tokens, any of these stands in for scopes and roles.
        pub(super) app_roles: Option<List>,
        /// Each claim must equal or contain one of its values.
        #[serde(default)]
        pub(super) claims: Map<List<ClaimValue>>,
        /// Places for the primary token, beside Authorization.
        #[serde(default)]
        pub(super) token_sources: Vec<TokenSource>,
        /// Turns on the HMAC-SHA256 scheme with this file's credentials.
        pub(super) hmac_keys_file: Option<Text>,
        #[serde(default)]
        pub(super) auxiliary: Auxiliary,
        pub(super) linked: Option<Linked>,
        /// Close a WebSocket when the first of its tokens expires.
        #[serde(default)]
        pub(super) close_websockets_at_expiry: bool,
    }

    /// Either a header or a query parameter.
    pub(super) struct TokenSource {
        pub(super) header: Option<Text>,
        pub(super) query: Option<Text>,
    }

    /// Rules for x-ms-authorization-auxiliary. The defaults hold when this is left out, too.
    #[derive(Default)]
    pub(super) struct Auxiliary {
        /// Default 0.
        pub(super) min: Option<usize>,
        /// Default 3, and never more.
        #[schemars(range(max = 3))]
        pub(super) max: Option<usize>,
        /// Default "*". The route's tenants and owner bind only the primary.
        pub(super) tenants: Option<List>,
        /// For these client ids, user tokens need only share the client id.
        #[serde(default)]
        pub(super) trusted_clients: List,
    }

    /// Where a request names other resources. Each must be in a tenant that it has a token for.
    pub(super) struct Linked {
        /// Paths in the JSON body, such as "properties.interfaces[*].id".
        #[serde(default)]
        pub(super) body: List,
        #[serde(default)]
        pub(super) query: List,
        #[serde(default)]
        pub(super) headers: List,
        /// How a resource id names its key in `owners`. Default /subscriptions/{id}.
        pub(super) resource: Option<Text>,
    }

    #[derive(Default)]
    pub(super) struct Forward {
        /// Keep the credentials. Default false, but true on public and report-mode routes.
        pub(super) tokens: Option<bool>,
        /// From a header's name to the primary's claim that fills it.
        #[serde(default)]
        pub(super) claims: Map<Text>,
        /// A header for all of the primary's claims, as unpadded base64url.
        pub(super) payload: Option<Text>,
    }

    /// Ask several providers at once and merge their answers.
    pub(super) struct Federate {
        /// For all providers together. Default 10s.
        pub(super) timeout: Option<Time>,
        /// The order of collections when the request has no $orderby, such as "eventDateTime desc".
        pub(super) order_by: Option<Text>,
        /// Writes carry {"value": [items]}, and are answered item by item.
        #[serde(default)]
        pub(super) bulk: bool,
        pub(super) providers: Vec<Provider>,
    }

    pub(super) struct Provider {
        pub(super) vendor: Text,
        pub(super) provider: Text,
        /// A name in `upstreams`.
        pub(super) upstream: Text,
    }
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum AccessLog {
    All,
    #[default]
    Denied,
    None,
}

#[derive(Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(super) enum Protocol {
    #[default]
    Http1,
    /// On http:// and unix: this is h2c.
    Http2,
}

#[derive(Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(super) enum Mode {
    #[default]
    Enforce,
    /// Count and log each refusal, then forward the request with no identity.
    Report,
}
