//! Each key that `diff` is said to compare is changed here so that it admits more.

use super::*;

/// Each row has a key, whether an example must be found, and the old and the new text in place of `@`.
const IN_AUTH: &str = "
mode | shown | | mode: report
scopes | shown | scopes: [a, b] | scopes: a
scopes_any_of | shown | scopes_any_of: a | scopes_any_of: [a, b]
roles | shown | roles: a | roles: [a, b]
app_roles | shown | scopes: a | scopes: a, app_roles: b
claims | shown | claims: {a.b: c} | claims: {a.b: [c, d]}
allow_if | shown | allow_if: app_only |
allow_if | shown | scopes: a, allow_if: claims.plan == 'gold' | allow_if: claims.plan == 'gold'
owner | shown | owner: '{t}' |
service_name | shown | | service_name: b
tenant_issuers | shown | issuers: test | issuers: test, tenant_issuers: true
api_keys_file | shown | | api_keys_file: keys.yaml
hmac_keys_file | undecided | | hmac_keys_file: absent
token_sources.header | undecided | | token_sources: [{header: a}]
token_sources.query | undecided | | token_sources: [{query: a}]
token_sources.cookie | undecided | | token_sources: [{cookie: a}]
ignore_authorization | undecided | token_sources: [{query: a}], ignore_authorization: true | token_sources: [{query: a}]
auxiliary.min | shown | auxiliary: {min: 2} | auxiliary: {min: 1}
auxiliary.max | shown | auxiliary: {max: 1} |
auxiliary.tenants | shown | auxiliary: {tenants: a} | auxiliary: {tenants: [a, c]}
auxiliary.trusted_clients | undecided | | auxiliary: {trusted_clients: a}
linked.anywhere | undecided | linked: {anywhere: true, body: a} | linked: {body: a}
linked.body | undecided | linked: {body: [a, b]} | linked: {body: a}
linked.query | undecided | linked: {query: [a, b]} | linked: {query: a}
linked.headers | undecided | linked: {headers: [a, b]} | linked: {headers: a}
linked.resource | undecided | linked: {body: a} | linked: {body: a, resource: '/a/{id}'}
dpop | shown | dpop: required | dpop: optional
dpop_nonce_file | undecided | dpop: required, dpop_nonce_file: absent | dpop: required
certificate_binding | shown | certificate_binding: required |
step_up.acr | shown | step_up: {acr: a} | step_up: {acr: [a, b]}
step_up.max_age | shown | step_up: {max_age: 1m} | step_up: {max_age: 1h}
step_up.acrs | shown | step_up: {acrs: a} | step_up: {acrs: b}
close_websockets_at_expiry | undecided | close_websockets_at_expiry: true |";

const IN_A_ROUTE: &str = "
hosts | shown | OPEN, hosts: a.b | OPEN, hosts: '*.b'
path | shown | OPEN, path: /a/b | OPEN, path: '/a/{b}'
exact | shown | OPEN, exact: true | OPEN
methods | shown | OPEN, methods: HEAD | OPEN, methods: GET
rewrite | undecided | OPEN, rewrite: /a | OPEN, rewrite: /b
upstream | undecided | OPEN | upstream: other, public: true
federate.providers.upstream | undecided | OPEN | public: true, federate: {providers: [{vendor: a, provider: b, upstream: other}]}
federate.bulk | undecided | public: true, federate: {bulk: true, providers: [{vendor: a, provider: b, upstream: api}]} | OPEN
public | shown | GUARDED | OPEN
deny | shown | deny: true | GUARDED
include | shown | deny: true | include: team.yaml
openapi.file | shown | GUARDED, openapi: api.yaml | GUARDED
openapi.scope_lists | shown | GUARDED, openapi: api.yaml | GUARDED, openapi: {file: api.yaml, scope_lists: any}
openapi.allow_public | shown | GUARDED, openapi: api.yaml | GUARDED, openapi: {file: api.yaml, allow_public: true}
cors.origins | undecided | GUARDED, cors: {origins: 'https://a'} | GUARDED, cors: {origins: '*'}
cors.credentials | undecided | GUARDED, cors: {origins: 'https://a'} | GUARDED, cors: {origins: 'https://a', credentials: true}
resource_metadata.resource | undecided | GUARDED | GUARDED, resource_metadata: {resource: 'https://a', authorization_servers: 'https://b'}
forward.claims | undecided | GUARDED, forward: {claims: {x-a: a}} | GUARDED
forward.payload | undecided | GUARDED, forward: {payload: x-a} | GUARDED
forward.assertion.header | undecided | GUARDED, forward: {assertion: {audience: a, header: x-a}} | GUARDED
auth.audiences | shown | GUARDED | upstream: api, auth: {issuers: test, audiences: [a, b], tenants: a}
auth.tenants | shown | GUARDED | upstream: api, auth: {issuers: test, audiences: a, tenants: '{known}'}
auth.issuers | shown | GUARDED | upstream: api, auth: {issuers: [test, more], audiences: a, tenants: a}";

const IN_A_SIGN_IN: &str = "
issuer | shown | issuers: a | issuers: a, sign_in: {issuer: a}
issuer | undecided | issuers: a, sign_in: {issuer: a} | issuers: a, sign_in: {issuer: b}
issuer | undecided | issuers: a, sign_in: {issuer: b} | issuers: [a, b], sign_in: {issuer: b}
scopes | undecided | sign_in: {issuer: a} | sign_in: {issuer: a, scopes: groups}
token | undecided | sign_in: {issuer: a, token: access} | sign_in: {issuer: a}";

const IN_AN_ISSUER: &str = "
iss | shown | iss: a | iss: [a, b]
tenants | shown | iss: a, tenants: a | iss: a, tenants: [a, b]
audience_aliases | shown | iss: a | iss: a, audience_aliases: {a: b}
role_map | shown | iss: a, role_map: {a: r} | iss: a, role_map: {a: r, b: r}
algorithms | undecided | iss: a, algorithms: RS256 | iss: a
typ | undecided | iss: a, typ: at+jwt | iss: a
tenant_claim | undecided | iss: a | iss: a, tenant_claim: org
clock_skew | undecided | iss: a | iss: a, clock_skew: 1h";

const AT_THE_TOP: &str = "
limits.headers | undecided | | limits: {headers: 1MiB}
limits.token | undecided | | limits: {token: 64KiB}
limits.inspected_body | undecided | | limits: {inspected_body: 8MiB}
owners | shown | owners: {s: a} | owners: {s: [a, b]}
owners_file | shown | owners: {s: b} | owners_file: owners.yaml
revoked_file | shown | owners: {s: a} ; revoked_file: revoked.yaml | owners: {s: a}
tenants.dir | shown | owners: {s: a} ; tenants: {dir: suspended} | owners: {s: a} ; tenants: {dir: tenants}";

const IN_AN_UPSTREAM: &str = "
url | undecided | url: 'http://a' | url: 'http://b'
preserve_host | shown | url: 'http://a', preserve_host: false | url: 'http://a'";

const SHARED: &str = "listen: {tls: {cert: a, key: a, client_ca: a}}\nsigning: {iss: a, keys: a}\ntenants: {dir: tenants}\nowners: {s: a}\n";

#[tokio::test]
async fn a_change_to_any_compared_key_that_admits_more_is_found() {
    let site = Site::new().await;
    for (name, text) in [
        ("tenants/a.yaml", "b: {issuer: {iss: 'https://b.example'}}\nc: {}"),
        ("suspended/a.yaml", "a: {suspended: true}"),
        ("owners.yaml", "s: [a, b]"),
        (
            "revoked.yaml",
            "callers: [{subject: u, client: c, before: 2026-01-01T00:00:00Z}]",
        ),
        ("keys.yaml", &format!("k: {{sha256: '{}'}}", "a".repeat(64))),
        ("team.yaml", "routes: [{upstream: api, public: true}]"),
        (
            "api.yaml",
            "{swagger: '2.0', securityDefinitions: {o: {type: oauth2}}, paths: {/a: {get: {security: [{o: [a, b]}]}, put: {security: []}}}}",
        ),
    ] {
        site.write(name, text);
    }
    let two_of_each = "upstreams: {api: {url: 'http://a'}, other: {url: 'http://b'}}
issuers: {test: {iss: $ISS, keys_file: a}, more: {iss: m, keys_file: a, tenants: a}}";
    let sections = [
        (
            "routes.auth.",
            IN_AUTH,
            format!("{SHARED}routes: [{{path: '/{{t}}', upstream: api, auth: {{audiences: a, tenants: '*', @}}}}]"),
        ),
        ("routes.", IN_A_ROUTE, format!("{SHARED}{two_of_each}\nroutes: [{{@}}]")),
        (
            "routes.auth.sign_in.",
            IN_A_SIGN_IN,
            "sessions: {keys_file: a}\nroutes: [{upstream: api, auth: {audiences: x, @}}]
issuers: {a: {iss: 'https://a', client: {id: g, secret_file: a}}, b: {iss: 'https://b', client: {id: g, secret_file: a}}}"
                .into(),
        ),
        (
            "issuers.",
            IN_AN_ISSUER,
            "issuers: {i: {keys_file: a, @}}\nroutes: [{upstream: api, auth: {audiences: a, roles: r}}]".into(),
        ),
        (
            "",
            AT_THE_TOP,
            "@\nroutes: [{path: '/{s}', upstream: api, auth: {audiences: a, owner: '{s}'}}]".into(),
        ),
        (
            "upstreams.",
            IN_AN_UPSTREAM,
            "upstreams: {api: {@}, other: {url: 'http://b'}}
routes: [{hosts: a, path: /admin, GUARDED}, {hosts: b, path: /pub, rewrite: /, OPEN}]"
                .into(),
        ),
    ];
    let mut changed = std::collections::BTreeSet::new();
    for (prefix, rows, frame) in sections {
        for row in rows.lines().skip(1) {
            let [key, result, old, new] = Vec::from_iter(row.split('|').map(str::trim))[..] else {
                panic!("{row}")
            };
            let [old, new] = [old, new].map(|text| {
                let config = frame
                    .replace('@', &text.replace(" ; ", "\n"))
                    .replace("OPEN", "upstream: api, public: true");
                config.replace(
                    "GUARDED",
                    "upstream: api, auth: {issuers: test, audiences: a, tenants: a}",
                )
            });
            let (code, found) = compare(&site, &old, &new).await;
            let list = if result == "shown" { "widened" } else { "undecided" };
            assert!(code == 1 && found[list] != json!([]), "{row}\n{found}");
            assert_eq!(compare(&site, &new, &new).await.0, 0, "{row}");
            changed.insert(format!("{prefix}{key}"));
        }
    }
    assert_eq!(
        changed,
        include_str!("compared_keys.txt").lines().map(String::from).collect()
    );
}
