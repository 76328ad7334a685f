//! The checks on OpenAPI documents, files of cases, and paths with captures.

use http::Request;
use http::request::Parts;
use tenantgate::harness::{self, Harness};

use super::FIXTURE;

const START: &str = "listen: {plaintext: true}
issuers: {i: {iss: 'https://i.example'}}
upstreams: {api: {url: 'http://127.0.0.1:1'}}
";

/// Loads a config, which must also compare as equal to itself unless it is too complex.
fn load(routes: &str, document: &str) -> Option<Harness> {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("config.yaml");
    std::fs::write(&path, format!("{START}routes: [{routes}]")).unwrap();
    std::fs::write(folder.path().join("api.yaml"), document).unwrap();
    let harness = Harness::load(&path).ok()?;
    assert!(routes.len() + document.len() > 500 || harness::admits_no_more(&path, &path) == Some(true));
    Some(harness)
}

fn get(path: &str) -> Option<Parts> {
    Some(Request::get(path).header("host", "h").body(()).ok()?.into_parts().0)
}

/// Without `allow_public`, no document lets in a request that has no token, not even by a later route.
pub fn documents(input: &str) -> bool {
    let routes = "{path: /v1, openapi: api.yaml, upstream: api, auth: {audiences: a}}, {upstream: api, public: true}";
    let Some(harness) = load(routes, input) else {
        return false;
    };
    for path in ["/v1", "/v1/a", "/v1/a/b.c", "/v1/b"] {
        let head = get(path).unwrap();
        assert!(
            FIXTURE
                .runtime
                .block_on(harness.decide(&head, Default::default()))
                .is_err()
        );
    }
    true
}

pub fn cases(input: &str) -> bool {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(file.path(), input).unwrap();
    harness::reads_cases(file.path())
}

/// The input is a route's path and a request's. A rewrite passes on only what the request had in its captures.
pub fn templates(input: &str) -> bool {
    let forwarded = || {
        let (pattern, path) = input.trim().split_once(' ')?;
        let pattern = serde_json::to_string(pattern).ok()?;
        let harness = load(
            &format!("{{path: {pattern}, exact: true, rewrite: '/{{a}}', upstream: api, public: true}}"),
            "",
        )?;
        let forwarded = harness.backend_path(&get(path)?)?;
        let capture = forwarded.trim_matches('/');
        assert!(!capture.is_empty() && path.contains(capture), "{forwarded}");
        Some(())
    };
    forwarded().is_some()
}
