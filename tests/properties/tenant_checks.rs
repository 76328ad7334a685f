//! The checks on the files that describe callers: a tenant's entry, and API keys.

use http::Request;
use tenantgate::harness::Harness;

use super::{CLAIMS, FIXTURE, HEADER, sign};

const CONFIG: &str = "
listen: {plaintext: true}
tenants: {dir: tenants}
upstreams: {api: {url: 'http://127.0.0.1:1'}}
routes:
- path: /t/{tenant}
  upstream: api
  auth: {tenant_issuers: true, api_keys_file: keys.yaml, audiences: api, tenants: '{tenant}'}
";
const VICTIM: &str = "victim: {issuer: {iss: i/victim, secret_file: victim.secret, secret_encoding: text}}";
const HASH_OF_ABC: &str = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";

fn load(entry: &str, keys: &str) -> Option<Harness> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::create_dir(folder.path().join("tenants")).unwrap();
    for (name, text) in [
        ("config.yaml", CONFIG),
        ("keys.yaml", keys),
        ("tenants/victim.yaml", VICTIM),
        ("tenants/victim.secret", &"v".repeat(32)),
        ("tenants/own.yaml", entry),
        ("tenants/own.secret", &FIXTURE.secret_text),
    ] {
        std::fs::write(folder.path().join(name), text).unwrap();
    }
    Harness::load(&folder.path().join("config.yaml")).ok()
}

fn admits(harness: &Harness, tenant: &str, (name, value): (&str, &str)) -> bool {
    let request = Request::get(format!("/t/{tenant}"))
        .header("host", "h")
        .header(name, value);
    let (head, ()) = request.body(()).unwrap().into_parts();
    FIXTURE
        .runtime
        .block_on(harness.decide(&head, Default::default()))
        .is_ok()
}

/// No file of entries fails the load, or lets its author's secret sign for another file's tenant.
pub fn tenant_entries(input: &str) -> bool {
    let harness = load(input, "{}").unwrap();
    let admits_at = |tenant, iss| {
        let claims = CLAIMS.replace("i/a", iss).replace("\"a\"", "\"victim\"");
        admits(
            &harness,
            tenant,
            ("authorization", &format!("Bearer {}", sign(HEADER, &claims))),
        )
    };
    assert!(!admits_at("victim", "i/own") && !admits_at("victim", "i/victim"));
    admits_at("own", "i/own")
}

/// A key is admitted only if the file lists its hash, for which `@` stands.
pub fn api_keys(input: &str) -> bool {
    let text = input.replace('@', HASH_OF_ABC);
    let Some(harness) = load("{}", &text) else {
        return false;
    };
    assert!(!admits(&harness, "own", ("x-api-key", "abd")));
    let is_admitted = admits(&harness, "own", ("x-api-key", "abc"));
    assert!(!is_admitted || text.contains('\\') || text.to_lowercase().contains(HASH_OF_ABC));
    is_admitted
}
