//! What must hold for any input to each of our parsers. The property tests and fuzz targets share it.
//!
//! In an input, `@` stands for something valid that a fuzzer could never find: a token or a signature.

// The path holds whether this file is a module or, for fuzzing, a crate.
#[path = "policy_checks.rs"]
mod policy_checks;
#[path = "provider_checks.rs"]
mod provider_checks;
#[path = "tenant_checks.rs"]
mod tenant_checks;

use std::sync::LazyLock;

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rsa::{KeySize, OAEP_SHA1_MGF1SHA1, OaepPublicEncryptingKey, PrivateDecryptingKey};
use aws_lc_rs::{aead, digest, hmac};
use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use http::Request;
use serde_json::Value;
use tenantgate::harness::{self, Harness};

pub use policy_checks::{cases, documents, templates};
pub use provider_checks::{claim_names, init_samples, key_urls};
pub use tenant_checks::{api_keys, tenant_entries};

const HEADER: &str = r#"{"alg":"HS256"}"#;
const CLAIMS: &str = r#"{"iss":"i/a","sub":"s","aud":"api","tid":"a","exp":9999999999,"idtyp":"app","azp":"c"}"#;
const CONTENT_KEY: [u8; 16] = [1; 16];
const CONFIG: &str = "
listen: {plaintext: true}
limits: {token: 2KiB, token_cache: 64KiB}
issuers: {test: {iss: 'i/{tenantid}', secret_file: secret}}
decryption_keys: [{key: key.pem}]
owners: {mine: a, theirs: b}
upstreams: {api: {url: 'http://127.0.0.1:1'}}
routes:
- {name: linked, path: /linked, upstream: api, auth: {audiences: api, tenants: a, linked: {body: 'a.b[*].id', query: id}}}
- {name: anywhere, path: /anywhere, upstream: api, auth: {audiences: api, tenants: a, linked: {anywhere: true}}}
- {name: rule, path: /rule, upstream: api, auth: {audiences: api, tenants: a, allow_if: '!(\"all\" in query)'}}
- {name: cookie, path: /cookie, upstream: api, auth: {audiences: api, tenants: a, token_sources: [{cookie: s}]}}
- name: admin
  path: /admin
  upstream: api
  auth: {audiences: api, tenants: a, token_sources: [{query: t}], hmac_keys_file: hmac.yaml}
- {name: public, upstream: api, public: true}
";

struct Fixture {
    harness: Harness,
    runtime: tokio::runtime::Runtime,
    secret: hmac::Key,
    secret_text: String,
    wrapped_key: String,
    date: String,
}

static FIXTURE: LazyLock<Fixture> = LazyLock::new(|| {
    let (folder, mut secret) = (tempfile::tempdir().unwrap(), [0; 32]);
    aws_lc_rs::rand::fill(&mut secret).unwrap();
    let private = PrivateDecryptingKey::generate(KeySize::Rsa2048).unwrap();
    let files = [
        ("config.yaml", CONFIG.into()),
        ("secret", STANDARD.encode(secret)),
        (
            "key.pem",
            pem::encode(&pem::Pem::new("PRIVATE KEY", private.as_der().unwrap().as_ref())),
        ),
        (
            "hmac.yaml",
            format!("id: {{secret: '{}', host: h, tenant: a}}", STANDARD.encode(secret)),
        ),
    ];
    files
        .iter()
        .for_each(|(name, text)| std::fs::write(folder.path().join(name), text).unwrap());
    let mut wrapped = [0; 256];
    OaepPublicEncryptingKey::new(private.public_key())
        .unwrap()
        .encrypt(&OAEP_SHA1_MGF1SHA1, &CONTENT_KEY, &mut wrapped, None)
        .unwrap();
    Fixture {
        harness: Harness::load(&folder.path().join("config.yaml")).unwrap(),
        runtime: tokio::runtime::Builder::new_current_thread().build().unwrap(),
        secret: hmac::Key::new(hmac::HMAC_SHA256, &secret),
        secret_text: STANDARD.encode(secret),
        wrapped_key: encode(wrapped),
        date: jiff::Timestamp::now().strftime("%a, %d %b %Y %H:%M:%S GMT").to_string(),
    }
});

fn encode(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

pub fn secret_text() -> &'static str {
    &FIXTURE.secret_text
}

pub fn sign(header: &str, claims: &str) -> String {
    let message = format!("{}.{}", encode(header), encode(claims));
    format!("{message}.{}", encode(hmac::sign(&FIXTURE.secret, message.as_bytes())))
}

/// The route that admits the request. One that HTTP cannot carry is not admitted.
fn admitted(target: &str, headers: &[(&str, &str)], body: &str) -> Option<&'static str> {
    let request = headers
        .iter()
        .fold(Request::get(target).header("host", "h"), |request, (name, value)| {
            request.header(*name, *value)
        });
    let (head, ()) = request.body(()).ok()?.into_parts();
    FIXTURE
        .runtime
        .block_on(FIXTURE.harness.decide(&head, body.to_owned().into()))
        .ok()
}

fn admits_token(token: &str) -> bool {
    admitted("/admin", &[("authorization", &format!("Bearer {token}"))], "").is_some()
}

fn lines<const COUNT: usize>(input: &str) -> [&str; COUNT] {
    let mut lines = input.splitn(COUNT, '\n');
    std::array::from_fn(|_| lines.next().unwrap_or_default())
}

/// An admitted request has one valid primary, and at most three auxiliary entries, all valid.
pub fn credentials(input: &str) -> bool {
    let [authorization, auxiliary, query] = lines(input);
    let filled = [authorization, auxiliary, query].map(|line| line.replace('@', &sign(HEADER, CLAIMS)));
    let headers = [
        ("authorization", &*filled[0]),
        ("x-ms-authorization-auxiliary", &filled[1]),
    ];
    let is_admitted = admitted(&format!("/admin?{}", filled[2]), &headers, "").is_some();
    if is_admitted {
        let is_valid = |entry: &str| entry.to_lowercase().split_ascii_whitespace().eq(["bearer", "@"]);
        let pairs = form_urlencoded::parse(query.split('#').next().unwrap().as_bytes());
        let in_query: Vec<_> = pairs
            .filter(|(name, value)| name.eq_ignore_ascii_case("t") && !value.is_empty())
            .map(|(_, value)| value)
            .collect();
        assert!(if is_valid(authorization) {
            in_query.is_empty()
        } else {
            in_query == ["@"]
        });
        let entries: Vec<_> = auxiliary
            .split([',', ';'])
            .filter(|entry| !entry.trim_ascii().is_empty())
            .collect();
        assert!(entries.len() <= 3 && entries.into_iter().all(is_valid));
    }
    is_admitted
}

/// Another JSON parser finds the right claims in whatever is admitted, and nothing unsigned is.
pub fn tokens(input: &str) -> bool {
    let [header, claims] = lines(input);
    assert!(!admits_token(claims) && !admits_token(&format!("{}.{}.", encode(header), encode(claims))));
    let is_admitted = admits_token(&sign(header, claims));
    if is_admitted {
        let member = |json: &str, name: &str| {
            let members: std::collections::HashMap<String, &serde_json::value::RawValue> =
                serde_json::from_str(json).unwrap();
            serde_json::from_str::<Value>(members[name].get()).unwrap()
        };
        let (audience, is_a) = (member(claims, "aud"), |name, own| {
            member(claims, name).as_str().unwrap().eq_ignore_ascii_case(own)
        });
        assert!(audience == "api" || audience.as_array().unwrap().contains(&"api".into()));
        assert!(
            member(header, "alg") == "HS256"
                && is_a("iss", "i/a")
                && is_a("tid", "a")
                && member(claims, "exp").as_f64().unwrap() > 1.7e9
        );
    }
    is_admitted
}

/// Only a valid token under an intact seal is admitted.
pub fn jwe(input: &str) -> bool {
    let [header, plaintext, damage] = lines(input);
    let (protected, iv, mut text) = (
        encode(header),
        [2; 12],
        plaintext.replace('@', &sign(HEADER, CLAIMS)).into_bytes(),
    );
    if header.contains("DEF") && plaintext.contains('@') {
        text = miniz_oxide::deflate::compress_to_vec(&text, 1);
    }
    let key = aead::LessSafeKey::new(aead::UnboundKey::new(&aead::AES_128_GCM, &CONTENT_KEY).unwrap());
    let tag = key
        .seal_in_place_separate_tag(
            aead::Nonce::assume_unique_for_key(iv),
            aead::Aad::from(&protected),
            &mut text,
        )
        .unwrap();
    let mut parts = [
        protected,
        FIXTURE.wrapped_key.clone(),
        encode(iv),
        encode(text),
        encode(tag),
    ];
    let intact = parts.clone();
    if !damage.is_empty() {
        parts[1 + damage.len() % 4] = encode(damage);
    }
    let is_admitted = admits_token(&parts.join("."));
    assert!(!is_admitted || (parts == intact && plaintext.trim_ascii() == "@"));
    is_admitted
}

/// A set's usable keys are those that are usable alone, and never a secret.
pub fn key_sets(input: &str) -> bool {
    let input = input.replace('@', &encode([0xc1; 256]));
    let count = harness::count_keys(&input);
    if let Some(keys) = serde_json::from_str::<Value>(&input)
        .ok()
        .as_ref()
        .and_then(|set| set.get("keys")?.as_array())
    {
        let alone = keys
            .iter()
            .filter(|key| key["kty"] != "oct")
            .map(|key| harness::count_keys(&format!(r#"{{"keys":[{key}]}}"#)));
        assert_eq!(count, alone.sum::<usize>());
    }
    count > 0
}

/// The segments that each of several kinds of backend would find in a path.
fn readings(path: &str) -> impl Iterator<Item = Vec<String>> {
    (0..8).map(move |kind| {
        let decode = |text: &str| {
            percent_encoding::percent_decode_str(text)
                .decode_utf8_lossy()
                .into_owned()
        };
        let (decodes_first, takes_backslash, drops_parameters) = (kind & 1 > 0, kind & 2 > 0, kind & 4 > 0);
        let (text, mut segments) = (if decodes_first { decode(path) } else { path.into() }, Vec::new());
        for segment in text.split(|letter| letter == '/' || (takes_backslash && letter == '\\')) {
            let segment = if drops_parameters {
                segment.split(';').next().unwrap()
            } else {
                segment
            };
            match if decodes_first { segment.into() } else { decode(segment) }
                .to_ascii_lowercase()
                .as_str()
            {
                "" | "." => {}
                ".." => drop(segments.pop()),
                name => segments.push(name.to_owned()),
            }
        }
        segments
    })
}

/// No backend reads a path that the public route admits as a protected one.
pub fn paths(input: &str) -> bool {
    let target = format!("/{input}");
    let is_admitted = admitted(&target, &[], "").is_some();
    let is_protected = |segments: Vec<String>| segments.first().is_some_and(|first| first == "admin");
    assert!(!is_admitted || !readings(target.split(['?', '#']).next().unwrap()).any(is_protected));
    is_admitted
}

/// No backend finds `all` in an admitted query or form, under any brackets or in any part's head.
pub fn forms(input: &str) -> bool {
    let [query, content_type, body] = lines(input);
    let body = body.replace('\n', "\r\n");
    let token = format!("Bearer {}", sign(HEADER, CLAIMS));
    let headers = [("authorization", &*token), ("content-type", content_type)];
    let is_admitted = admitted(&format!("/rule?{query}"), &headers, &body).is_some();
    if is_admitted {
        let form = if content_type.contains("urlencoded") { &body } else { "" };
        let pairs = format!("{}&{form}", query.split('#').next().unwrap()).replace(';', "&");
        let mut names = form_urlencoded::parse(pairs.as_bytes()).map(|(name, _)| name);
        assert!(!names.any(|name| name.trim_start_matches(['[', ']']).split(['[', ']']).next() == Some("all")));
        if content_type == "multipart/form-data; boundary=b" {
            let mut heads = body
                .split("--b\r\n")
                .skip(1)
                .filter_map(|part| part.split("\r\n\r\n").next());
            assert!(!heads.any(|head| {
                head.replace(['"', '\\'], "")
                    .split([';', '\r'])
                    .any(|item| item == " name=all")
            }));
        }
    }
    is_admitted
}

/// No backend finds a foreign id in an admitted body or query.
pub fn linked_ids(input: &str) -> bool {
    fn named<'a>(value: &'a Value, name: &'a str) -> impl Iterator<Item = &'a Value> {
        value
            .as_object()
            .into_iter()
            .flatten()
            .filter(move |(own, _)| own.eq_ignore_ascii_case(name))
            .map(|(_, value)| value)
    }
    let [query, body] = lines(input);
    let headers = [
        ("authorization", &*format!("Bearer {}", sign(HEADER, CLAIMS))),
        ("content-type", "application/json"),
    ];
    let is_admitted = admitted(&format!("/linked?{query}"), &headers, body).is_some();
    if is_admitted {
        let json: Value = serde_json::from_str(body.trim_start_matches('\u{feff}')).unwrap_or_default();
        let items = named(&json, "a")
            .flat_map(|a| named(a, "b"))
            .filter_map(Value::as_array)
            .flatten();
        let in_body = items
            .flat_map(|item| named(item, "id"))
            .filter(|id| !id.is_null())
            .map(|id| id.as_str().unwrap().to_owned());
        let pairs = form_urlencoded::parse(query.split('#').next().unwrap().as_bytes()).into_owned();
        for id in in_body.chain(
            pairs
                .filter(|(name, _)| name.eq_ignore_ascii_case("id"))
                .map(|(_, id)| id),
        ) {
            assert!(
                readings(&id).all(|segments| segments.get(1).is_some_and(|owner| owner == "mine")),
                "{id}"
            );
        }
    }
    is_admitted
}

/// Only the signed body and a current date are admitted, and only with the right signature.
pub fn hmac(input: &str) -> bool {
    let [parameters, date, body] = lines(input);
    let (dated, hash) = (
        date.replace('@', &FIXTURE.date),
        STANDARD.encode(digest::digest(&digest::SHA256, b"body")),
    );
    let signature = STANDARD.encode(hmac::sign(
        &FIXTURE.secret,
        format!("GET\n/admin\n{dated};h;{hash}").as_bytes(),
    ));
    let authorization = format!("HMAC-SHA256 {}", parameters.replace('@', &signature));
    let is_admitted = admitted(
        "/admin",
        &[
            ("authorization", &authorization),
            ("x-ms-date", &dated),
            ("x-ms-content-sha256", &hash),
        ],
        body,
    )
    .is_some();
    assert!(
        !is_admitted
            || (parameters.contains("=@")
                && parameters.contains("=id")
                && body == "body"
                && dated.contains(&FIXTURE.date[12..16]))
    );
    is_admitted
}

/// A link made from valid paging parameters is valid, and means the same.
pub fn paging(input: &str) -> bool {
    let [query, cursor] = lines(input);
    let link = format!("/a?{}", query.replace('@', &encode(cursor)))
        .parse()
        .ok()
        .and_then(|target| harness::rewrite_paging(&target));
    if let Some(link) = &link {
        assert_eq!(harness::rewrite_paging(&link.parse().unwrap()).as_ref(), Some(link));
    }
    link.is_some()
}

/// The input is a read's size, then each frame's type, flags and length. No byte is changed or lost, but for
/// the rest of a last head that never ends. Returns whether every head ends.
pub fn frames(input: &str) -> bool {
    let mut numbers = input.split(',').filter_map(|number| number.trim().parse::<u16>().ok());
    let read_size = usize::from(numbers.next().unwrap_or(1)).max(1);
    let (mut bytes, mut head_began) = (Vec::new(), None);
    while let (Some(kind), Some(flags), Some(length)) = (numbers.next(), numbers.next(), numbers.next()) {
        let [high, low] = (length % 2000).to_be_bytes();
        bytes.extend([0, high, low, kind as u8, flags as u8, 0, 0, 0, 1]);
        bytes.extend((0..length % 2000).map(|place| place as u8));
        let leaves_head_open = matches!(kind as u8, 1 | 9) && flags & 4 == 0;
        head_began = head_began.or(Some(bytes.len())).filter(|_| leaves_head_open);
    }
    let given = FIXTURE.runtime.block_on(harness::pace_frames(&bytes, read_size));
    assert!(bytes.starts_with(&given));
    match head_began {
        Some(end_of_first_frame) => assert!(given.len() < end_of_first_frame),
        None => assert_eq!(given.len(), bytes.len()),
    }
    head_began.is_none()
}

/// An admitted request has exactly one cookie of the name, and it holds the token.
pub fn cookies(input: &str) -> bool {
    let line = input.replace('@', &sign(HEADER, CLAIMS));
    let is_admitted = admitted("/cookie", &[("cookie", &line)], "").is_some();
    if is_admitted {
        let pairs = input.split(';').map(|pair| pair.split_once('=').unwrap_or((pair, "")));
        let named: Vec<_> = pairs
            .filter(|(name, _)| name.trim_ascii() == "s")
            .map(|(_, value)| value.trim_ascii())
            .collect();
        assert!(named == ["@"] || named == ["\"@\""]);
    }
    is_admitted
}

/// A session opens only from both halves of its sealed text, each in a cookie of ours. `@` and `#` stand for the halves.
pub fn session_cookies(input: &str) -> bool {
    let (sealed, count) = tenantgate::harness::sealed_session();
    let (first, second) = sealed.split_at(sealed.len() / 2);
    let opened = count(&input.replace('@', first).replace('#', second));
    let ours = || {
        input
            .split(';')
            .filter(|pair| pair.trim_ascii().starts_with("__Host-tenantgate-session-"))
    };
    assert!(
        opened
            <= ours()
                .filter(|pair| pair.contains('@'))
                .count()
                .max(ours().filter(|pair| pair.contains('#')).count())
    );
    assert!(opened == 0 || ['@', '#'].iter().all(|half| ours().any(|pair| pair.contains(*half))));
    opened > 0
}

/// In admitted text, the url crate finds no id of the other tenant, however often it is decoded first.
pub fn ids_anywhere(input: &str) -> bool {
    let headers = [
        ("authorization", &*format!("Bearer {}", sign(HEADER, CLAIMS))),
        ("content-type", "application/json"),
    ];
    let is_admitted = admitted("/anywhere", &headers, &Value::from(input).to_string()).is_some();
    let decode = |text: &str| {
        percent_encoding::percent_decode_str(text)
            .decode_utf8_lossy()
            .into_owned()
    };
    let base = url::Url::parse("https://base/").unwrap();
    for text in [input.into(), decode(input)].iter().filter(|_| is_admitted) {
        if let Some(url) = base.join(text).ok().filter(|url| !url.cannot_be_a_base()) {
            let path = decode(url.path()).to_lowercase();
            let segments = path.split('/').filter(|segment| !segment.is_empty());
            assert!(segments.take(2).ne(["subscriptions", "theirs"]), "{input:?}");
        }
    }
    is_admitted
}

/// No rule panics, and none is true together with its negation.
pub fn rules(input: &str) -> bool {
    let [rule, claims] = lines(input);
    let result = harness::evaluate(rule, claims);
    if result == Some(true) {
        assert_ne!(harness::evaluate(&format!("({rule}\n) == false"), claims), Some(true));
    }
    result == Some(true)
}

/// Each word of the input is a byte in decimal, or text. No message panics the reader, and none yields what it lacks.
pub fn check_requests(input: &str) -> bool {
    let word = |word: &str| {
        word.parse()
            .map_or_else(|_| word.as_bytes().to_vec(), |byte: u8| vec![byte])
    };
    let message: Vec<_> = input.split(',').flat_map(word).collect();
    check_request(&message)
}

pub fn check_request(message: &[u8]) -> bool {
    harness::read_check(message);
    let call = [&[0][..], &(message.len() as u32).to_be_bytes(), message].concat();
    let Some((head, body)) = harness::read_check(&call) else {
        return false;
    };
    let has = |part: &[u8]| part.is_empty() || message.windows(part.len()).any(|window| window == part);
    assert!(has(head.method.as_str().as_bytes()) && head.uri.path().starts_with('/'));
    assert!(
        head.headers.values().all(|value| has(value.as_bytes())) && head.headers.get_all("host").iter().count() == 1
    );
    assert!(body.is_none_or(|body| has(&body)));
    true
}

/// Another JSON parser finds an active access token in whatever is taken for one.
pub fn introspection_answers(input: &str) -> bool {
    let Some(claims) = harness::introspected(input) else {
        return false;
    };
    let [sent, kept] =
        [input.trim_start_matches('\u{feff}'), &claims].map(|json| serde_json::from_str::<Value>(json).unwrap());
    assert!(sent["active"] == true && kept["iss"].is_string() && sent["sub"] == kept["sub"]);
    assert!(["token_type", "typ", "token_use"].iter().all(|name| {
        !sent[name]
            .as_str()
            .is_some_and(|kind| kind.to_ascii_lowercase().contains("refresh"))
    }));
    true
}

/// Whatever its header says, a proof has only the thumbprint of the key that signed it.
pub fn proofs(input: &str) -> bool {
    use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
    static KEY: LazyLock<Ed25519KeyPair> = LazyLock::new(|| Ed25519KeyPair::generate().unwrap());
    let [header, claims] = lines(input);
    let x = encode(KEY.public_key());
    let message = format!("{}.{}", encode(header.replace('@', &x)), encode(claims));
    assert_eq!([input, &format!("{message}.")].map(harness::proof_key), [None, None]);
    let Some(thumbprint) = harness::proof_key(&format!("{message}.{}", encode(KEY.sign(message.as_bytes())))) else {
        return false;
    };
    let jwk = &serde_json::from_str::<Value>(&header.replace('@', &x)).unwrap()["jwk"];
    let members = format!(r#"{{"crv":{},"kty":"OKP","x":{}}}"#, jwk["crv"], jwk["x"]);
    assert!(thumbprint == encode(digest::digest(&digest::SHA256, members.as_bytes())) && header.contains('@'));
    true
}

/// The ids that go on are the ids that came.
pub fn trace_parents(input: &str) -> bool {
    let Some(written) = harness::trace_parent(input) else {
        return false;
    };
    assert_eq!((written.len(), &written[2..53]), (55, &input[2..53]));
    true
}

/// Nothing that a client writes before the address that its proxy adds can change that address.
pub fn forwarded_addresses(input: &str) -> bool {
    let own = std::net::IpAddr::from([192, 0, 2, 200]);
    let found = harness::client_address(&format!("{input}, {own}, 127.0.0.9"));
    assert!(found.is_none_or(|found| found == own));
    harness::client_address(input).is_some_and(|found| !found.is_loopback())
}
