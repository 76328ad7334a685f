//! Over configs that are changed at random: where `diff` exits with 0, no request is newly admitted.

use std::path::{Path, PathBuf};

use fastrand::Rng;
use futures_util::FutureExt;
use http::Request;
use http::request::Parts;
use serde_json::{Value, json};
use tenantgate::harness::{Harness, admits_no_more};

use crate::checks::{secret_text, sign};

const CASES: usize = 100_000;
const REQUESTS_FOR_A_PAIR: usize = 200;
const HASH_OF_ABC: &str = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";

/// Each key of a route, with the values that it may have. A null leaves the key out.
fn route_keys() -> Value {
    json!({
        "/path": ["/", "/a", "/b", "/a/b", "/{t}", "/a/{t}", "/{t}/b", "/{u}/{t}", "/a/{t}.j", "/a/v{t}", "/{t}.{u}", "/b/{t}:v"],
        "/exact": [null, null, true],
        "/hosts": [null, null, null, "a.h", "*.h", ["b.h", "c"]],
        "/methods": [null, null, "GET", "PUT", ["GET", "PUT"], "OPTIONS"],
        "/rewrite": [null, null, null, null, null, "/", "/a"],
        "/openapi": [null, null, null, null, null, null, null, null, "api.json", {"file": "api.json", "allow_public": true, "scope_lists": "any"}],
        "/kind": ["auth", "auth", "auth", "auth", "auth", "public", "deny"],
        "/auth/mode": [null, null, null, null, null, null, "optional", "report"],
        "/auth/issuers": ["shared", "shared", "fixed", ["shared", "fixed"]],
        "/auth/tenant_issuers": [null, null, true],
        "/auth/audiences": ["api", "api", "other", ["api", "other"]],
        "/auth/tenants": ["*", "*", "a", ["a", "b"], "{t}", ["{t}", "b"], "{known}", "{host}"],
        "/auth/owner": [null, null, null, null, null, "{t}", "a"],
        "/auth/scopes": [null, null, "r", "w", ["r", "w"]],
        "/auth/scopes_any_of": [null, null, null, ["r", "x"], "x"],
        "/auth/roles": [null, null, null, "m", ["m", "n"]],
        "/auth/app_roles": [null, null, null, "n"],
        "/auth/claims": [null, null, null, {"c": "1"}, {"c": ["1", "2"]}],
        "/auth/allow_if": [null, null, null, null, null, null, null, null, null, "!('n' in roles)", "path.t == 'a'"],
        "/auth/step_up": [null, null, null, null, {"acr": "1"}, {"acr": ["1", "2"]}],
        "/auth/api_keys_file": [null, null, "keys.yaml"],
        "/auth/auxiliary": [null, null, null, {"min": 1}, {"max": 0}, {"tenants": "a"}],
    })
}

/// The same for the rest of the config, and for its other files.
fn other_keys() -> Value {
    let own = |more: Value| json!({"issuer": with(json!({"iss": "own", "secret_file": "secret"}), more)});
    json!({
        "/issuers/shared/tenants": [["a", "b"], ["a"], ["a", "b", "c"]],
        "/issuers/fixed/tenants": ["c", ["a", "c"]],
        "/issuers/fixed/role_map": [null, {"n": "m"}, {"n": ["m", "n"], "m": "m"}],
        "/issuers/fixed/audience_aliases": [null, {"api": "other"}],
        "/owners": [{"a": "a"}, {"a": ["a", "b"]}, {"a": "b", "b": "b"}],
        "/files/entries/a": [null, {}, {"suspended": true}, {"hosts": "a.h"}, {"addresses": "10.0.0.0/8"}, own(json!({})), own(json!({"role_map": {"n": "m"}}))],
        "/files/entries/b": [null, {}, {"hosts": "b.h"}, {"suspended": true}],
        "/files/revoked/callers": [[], [{"tenant": "b"}], [{"subject": "u"}], [{"subject": "key:k"}], [{"subject": "u", "before": "2020-01-01T00:00:00Z"}]],
        "/files/keys": [{}, {"k": {"sha256": HASH_OF_ABC, "tenant": "a", "scopes": "r"}}, {"k": {"sha256": HASH_OF_ABC, "tenant": "b", "roles": "n"}},
            {"j": {"sha256": HASH_OF_ABC, "tenant": "a", "scopes": "r"}}, {"k": {"sha256": HASH_OF_ABC, "tenant": "a", "scopes": ["r", "w"], "roles": "n"}}],
        "/files/api/paths/~1b/get": [null, {}, {"security": []}, {"security": [{"o": ["r"]}]}, {"security": [{"o": ["r", "w"]}, {"k": []}]}],
        "/files/api/paths/~1{id}/get": [{}, {"security": [{}, {"o": ["w"]}]}, {"security": [{"o": ["r"]}, {"o": ["w"]}]}, {"security": [{"k": []}]}],
    })
}

fn with(mut base: Value, more: Value) -> Value {
    base.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    base
}

fn pick(random: &mut Rng, values: &Value) -> Value {
    random.choice(values.as_array().unwrap()).unwrap().clone()
}

fn set(mut node: &mut Value, pointer: &str, value: Value) {
    let (parents, key) = pointer.rsplit_once('/').unwrap();
    for step in parents.split('/').skip(1) {
        node = &mut node[step.replace("~1", "/")];
    }
    node[key] = value;
    node.as_object_mut().unwrap().retain(|_, own| !own.is_null());
}

fn generate(random: &mut Rng, mut node: Value, keys: &Value) -> Value {
    for (pointer, values) in keys.as_object().unwrap() {
        set(&mut node, pointer, pick(random, values));
    }
    node
}

fn change(random: &mut Rng, node: &mut Value, keys: &Value) {
    let (pointer, values) = random.choice(keys.as_object().unwrap()).unwrap();
    set(node, pointer, pick(random, values));
}

fn mutate(random: &mut Rng, config: &mut Value, keys: &[Value; 2]) {
    let routes = config["routes"].as_array_mut().unwrap();
    let (place, other) = (random.usize(..routes.len()), random.usize(..routes.len()));
    match random.u8(..10) {
        0 if routes.len() > 1 => drop(routes.remove(place)),
        1 => routes.swap(place, other),
        2 => routes.insert(place, generate(random, json!({}), &keys[0])),
        3 => {
            let mut copy = routes[place].clone();
            (0..3).for_each(|_| change(random, &mut copy, &keys[0]));
            routes.insert(other, copy);
        }
        4 | 5 => change(random, config, &keys[1]),
        _ => change(random, &mut routes[place], &keys[0]),
    }
}

fn as_written(mut route: Value) -> Value {
    let keys = route.as_object_mut().unwrap();
    let kind = keys.remove("kind").unwrap().as_str().unwrap().to_owned();
    keys.retain(|key, _| match kind.as_str() {
        "public" => key != "auth",
        "deny" => !["auth", "rewrite", "openapi"].contains(&key.as_str()),
        _ => true,
    });
    keys.entry(kind).or_insert(true.into());
    with(route, json!({"upstream": "api"}))
}

fn load(config: &Value, folder: &Path) -> Option<(Harness, PathBuf)> {
    let mut config = config.clone();
    let files = config.as_object_mut().unwrap().remove("files").unwrap();
    config["routes"] = config["routes"]
        .as_array()
        .unwrap()
        .iter()
        .cloned()
        .map(as_written)
        .collect();
    std::fs::create_dir_all(folder.join("tenants")).unwrap();
    for (name, text) in [
        ("config.yaml", config.to_string()),
        ("tenants/all.yaml", files["entries"].to_string()),
        ("tenants/secret", secret_text().into()),
        ("revoked.yaml", files["revoked"].to_string()),
        ("keys.yaml", files["keys"].to_string()),
        ("api.json", files["api"].to_string()),
    ] {
        std::fs::write(folder.join(name), text).unwrap();
    }
    let path = folder.join("config.yaml");
    Some((Harness::load(&path).ok()?, path))
}

fn token(random: &mut Rng, is_app_only: bool) -> String {
    let tenant = random.choice(["a", "a", "b", "c"]).unwrap();
    let shared = format!("i/{tenant}");
    let mut some =
        |names: &[&str]| Vec::from_iter(names.iter().filter(|_| random.u8(..4) > 0).map(|own| own.to_string()));
    let claims = json!({
        "scp": some(&["r", "w", "x"]), "roles": some(&["m", "n"]), "aud": some(&["api", "other"]), "c": some(&["1", "2"]),
        "iss": random.choice([&shared, &shared, "fixed", "own"]), "tid": tenant, "sub": random.choice(["u", "v"]),
        "acr": random.choice(["1", "1", "2", "3"]), "idtyp": if is_app_only { "app" } else { "user" }, "azp": "c",
        "iat": 1_700_000_000, "exp": 9_999_999_999_u64,
    });
    format!("Bearer {}", sign(r#"{"alg":"HS256"}"#, &claims.to_string()))
}

fn request(random: &mut Rng) -> Parts {
    let segments = ["a", "a", "a", "b", "b", "c", "a.j", "va", "va.j", "a:v", "b.c"];
    let path = Vec::from_iter((0..random.usize(..4)).map(|_| random.choice(segments).unwrap())).join("/");
    let mut request = Request::builder()
        .method(
            random
                .choice(["GET", "GET", "GET", "PUT", "HEAD", "POST", "OPTIONS"])
                .unwrap(),
        )
        .uri(format!("/{path}"))
        .header("host", random.choice(["a.h", "a.h", "b.h", "c", "d.h"]).unwrap());
    if random.bool() {
        request = request
            .header("origin", "https://o.example")
            .header("access-control-request-method", "PUT");
    }
    let is_app_only = random.bool();
    request = match random.u8(..10) {
        0 => request,
        1 => request.header("x-api-key", "abc"),
        2 | 3 => request
            .header("authorization", token(random, true))
            .header("x-ms-authorization-auxiliary", token(random, true)),
        _ => request.header("authorization", token(random, is_app_only)),
    };
    request.body(()).unwrap().into_parts().0
}

fn admits(harness: &Harness, request: &Parts) -> bool {
    harness
        .decide(request, Default::default())
        .now_or_never()
        .unwrap()
        .is_ok()
}

#[test]
fn where_diff_exits_with_0_no_generated_request_is_newly_admitted() {
    let seed = std::env::var("SEED").map_or(1, |own| own.parse().unwrap());
    let (random, keys) = (&mut Rng::with_seed(seed), [route_keys(), other_keys()]);
    let requests = Vec::from_iter((0..5_000).map(|_| request(random)));
    let base = json!({
        "listen": {"plaintext": true}, "tenants": {"dir": "tenants"}, "revoked_file": "revoked.yaml",
        "upstreams": {"api": {"url": "http://127.0.0.1:1"}},
        "issuers": {"shared": {"iss": "i/{tenantid}", "secret_file": "tenants/secret"}, "fixed": {"iss": "fixed", "secret_file": "tenants/secret"}},
        "files": {"api": {"openapi": "3.1.0", "components": {"securitySchemes": {"o": {"type": "oauth2"}, "k": {"type": "apiKey"}}}}},
    });
    let folders = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let (mut cases, mut admitted, mut widened) = (0, 0, 0);
    while cases < CASES {
        let mut config = generate(random, base.clone(), &keys[1]);
        config["routes"] = (0..random.usize(1..5))
            .map(|_| generate(random, json!({}), &keys[0]))
            .collect();
        let Some((old, old_path)) = load(&config, folders[0].path()) else {
            continue;
        };
        for _ in 0..4 {
            let mut changed = config.clone();
            (0..random.usize(1..3)).for_each(|_| mutate(random, &mut changed, &keys));
            let Some((new, new_path)) = (changed != config).then(|| load(&changed, folders[1].path())).flatten() else {
                continue;
            };
            let sent = (0..REQUESTS_FOR_A_PAIR).map(|_| random.choice(&requests).unwrap());
            let passed: Vec<_> = sent.filter(|own| admits(&new, own)).collect();
            let newly = passed.iter().find(|own| !admits(&old, own));
            if admits_no_more(&old_path, &new_path).unwrap() {
                assert!(newly.is_none(), "{newly:?}\nold: {config}\nnew: {changed}");
                (cases, admitted) = (cases + REQUESTS_FOR_A_PAIR, admitted + passed.len());
            }
            widened += usize::from(newly.is_some());
        }
    }
    // The requests must be good enough to get in, and to notice the changes that do widen.
    assert!(admitted > 2_000 && widened > 50, "{admitted} {widened}");
}
