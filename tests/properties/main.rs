//! Seeded property tests: a valid input with pieces put in and taken out.

pub mod checks;
mod mutations;
mod rewrites;

use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed, TestRunner};

/// `check` returns whether the input was accepted, so that a test that accepts nothing is noticed.
fn hold(check: fn(&str) -> bool, cases: u32, valid: &str, pieces: &'static [&str]) {
    assert!(check(valid));
    let boundaries: Vec<_> = (0..=valid.len())
        .filter(|place| {
            !valid[..*place].ends_with(char::is_alphanumeric) || !valid[*place..].starts_with(char::is_alphanumeric)
        })
        .collect();
    let edits = prop::collection::vec((any::<Index>(), 0..2_usize, select(pieces)), 1..4);
    let inputs = edits.prop_map(|edits| {
        let mut parts: Vec<_> = boundaries.windows(2).map(|pair| &valid[pair[0]..pair[1]]).collect();
        for (place, removed, piece) in edits {
            let place = place.index(parts.len());
            parts.splice(place..place + removed, [piece]);
        }
        parts.concat()
    });
    let accepted = std::cell::Cell::new(0);
    let mut runner = TestRunner::new(Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    });
    let counted = |input: String| {
        accepted.set(accepted.get() + u32::from(check(&input)));
        Ok(())
    };
    runner.run(&inputs, counted).unwrap();
    assert!((1..cases).contains(&accepted.get()));
}

macro_rules! properties {
    ($($name:ident $cases:literal $pieces:expr;)*) => {
        $(#[test]
        fn $name() {
            hold(checks::$name, $cases, include_str!(concat!("seeds/", stringify!($name))), &$pieces);
        })*
    };
}

properties! {
    credentials 2000 ["", " ", "\t", ",", ";", "@", "Bearer @", ", bearer @", "EncryptedBearer ", "Basic ", "&t=@", "&T=x", "%74"];
    tokens 3000 ["", " ", "\"", "\\u0061", "null", "[", "]", "{}", "-", "e9", ".5", "\"aud\":\"x\",", "\"tid\":\"b\",", "\"crit\":[],", "none", "A"];
    jwe 400 ["", " ", "@", "x", "\"zip\":\"DEF\",", "A128CBC-HS256", "RSA1_5", "-256", "\"kid\":1,"];
    key_sets 2000 ["", "@", "\"", "null,", "{},", "oct", "EC", "\"use\":\"enc\",", "\"alg\":\"HS256\",", "\"x5c\":[\"@\"],", "="];
    paths 5000 ["", "/", "..", ".", "%2e", "%2E%2e", "%2f", "%5c", "\\", ";", ";x", "%3b", "admin", "%61dmin", "ADMIN", "%25", "?", "/../", "%0a", "%20", "//"];
    linked_ids 4000 ["", "theirs", "/..", "/../theirs", "%2f", ";", ",", "ID", "A", "\\u0069d", "null", "[", "\"id\":\"/subscriptions/theirs\",", "&id=/x"];
    forms 5000 ["", "all", "[all]", "%61ll", "&all=1", ";", "\"", "\\", "=", "\n", "\n--b\n", "; name=all", "urlencoded", "*"];
    hmac 2000 ["", " ", ",", "&", ";", "=", "@", "date", "host", "Signature=x&", "Credential=other&", "Mon, 01 Jan 2001 00:00:00 GMT"];
    claim_names 5000 ["", ".", "/", "a", "b", "~1", "/0", "null", "[", "]", "1", "\\u0061", "\"a.b.c\":\"y\",", "\"b.c\":[\"x\",1],", "\"a.b\":{\"c\":2},", "{\"c\":\"x\"}"];
    key_urls 5000 ["", "{tenantid}", "{tenantid}.", ".", "..", "/", "\\", "\t", "@", ":", "?", "#", "%", "%2", "f", "2e", "1", "\u{3002}"];
    init_samples 3000 ["", " ", "@", "\\n", "\\\"", "#", "*", "{host}", ",", "RS256", "null", "7", "\"tid\":\"a\",", "\"nbf\":0,", "\"org_id\":[1],", "\"gty\":1,", "\"tfp\":\"B2C_1\",", "\"role\":{\"\":1},", "\"jti\":\"V2_\",", "\"job_workflow_ref\":1,"];
    check_requests 5000 ["", ",", "0", "1", "2", "10", "18", "26", "34", "42", "90", "98", "106", "127", "255", "255,255,255,255,15", "/b", "#"];
    introspection_answers 3000 ["", "\"", "null", "false", "1", "[", "]", "refresh_token", "\"active\":false,", "\"typ\":\"Refresh\",", "\"iss\":null,", "\"\\u0061ctive\":1,"];
    proofs 1500 ["", "\"", "@", "null", "{}", "[", "none", "HS256", "oct", "EC", "\"d\":\"a\",", "\"x5c\":[\"@\"],", "\"x\":\"AAAA\",", "\"crit\":[],"];
    trace_parents 2000 ["", "-", "00", "01", "ff", "+1", "A", "é", "0000000000000000"];
    forwarded_addresses 2000 ["", ",", " ", "[", "]", ":", "::ffff:", "127.0.0.1", "unknown", "\"", "%eth0"];
    cookies 2000 ["", " ", ";", "=", "\"", "s", "S", "s=@;", "; s=", ",", "@"];
    session_cookies 2000 ["", " ", ";", "=", "\"", ".", ".2", "1", "3", "9", "@", "#", "A", "; __Host-tenantgate-session-a.2=#", "; __Host-tenantgate-session-=1.@#"];
    ids_anywhere 20000 ["", "theirs", "/", "\\", "//", "/../", "/x/../", "/%2e%2e/", "%2f", "%252f", "%73", "\t", " ", ";", "?", "#", "@", ":", "https:", "/subscriptions/theirs/", "S"];
    rules 600 ["", "(", ")", "[", "]", "-", "!", "?", ".", ",", "+", "/", "%", "0", "9223372036854775807", "1u", "1e999", "null", "claims", "{}", "b\"\\xff\"", "\"é\"", ".size()", ".substring(1)", ".map(a, [a])", " in "];
    tenant_entries 600 ["", " ", "\n", "victim", "VICTIM", "victim:\n", "tenant: victim, ", "tenants: victim, ", "{tenantid}", "&a ", "*a", "<<: ", "[", "{", "\"", "#", "../", "null", "---\n", "é"];
    api_keys 400 ["", " ", "\n", "@", "0", "é", "null", "[", "{", "\"", "#", "q: {sha256: \"@\"}\n", "1999"];
    documents 800 ["", " ", "\n", "/", "{", "}", "[", "]", "{x}", "$ref: '#/paths', ", "#", "~1", "..", "&a ", "*a", "get", "null", "?", "é"];
    cases 800 ["", " ", "\n", "{", "}", "[", "]", ",", "null", "*a", "&a ", "<<: ", "x-a: 1\n", "%", "é", "\""];
    templates 1000 ["", "{a}", "{b}", "{", "}", ".", "v", "x", "/", "%", "%C5%BF", "%2E", "%ff", "s"];
    frames 1000 ["", ",", "0", "1", "4", "9", "1999", "1,0,5,"];
    paging 2000 ["", "&", "%24", "+", ",", "/", "9", "-", "$top=1&", "$skiptoken=@", "\"done\":true,", "desc"];
}
