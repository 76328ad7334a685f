//! EncryptedBearer. The interop tests cover every mode with an independent library.

use aws_lc_rs::aead;
use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rsa::{OAEP_SHA256_MGF1SHA256, OaepPublicEncryptingKey, PrivateDecryptingKey};
use futures_util::future::join_all;

use crate::support::*;

const ONE_KEY: &str = "decryption_keys: [{key: own.pem}]";

async fn start(sections: &str) -> Gateway {
    let site = Site::new().await;
    for (name, key) in [("own.pem", &OTHER_KEY), ("spare.pem", &KEY)] {
        site.write(
            name,
            pem::encode(&pem::Pem::new("PRIVATE KEY", key.pair.as_der().unwrap().as_ref())),
        );
    }
    site.start(sections).await
}

pub(crate) fn encrypt(plaintext: impl Into<Vec<u8>>, changes: Value) -> String {
    let header = base64url(changed(json!({"alg": "RSA-OAEP-256", "enc": "A128GCM"}), changes).to_string());
    let private = PrivateDecryptingKey::from_pkcs8(OTHER_KEY.pair.as_der().unwrap().as_ref()).unwrap();
    let (content_key, iv, mut wrapped, mut text) = ([1; 16], [2; 12], [0; 256], plaintext.into());
    OaepPublicEncryptingKey::new(private.public_key())
        .unwrap()
        .encrypt(&OAEP_SHA256_MGF1SHA256, &content_key, &mut wrapped, None)
        .unwrap();
    let key = aead::LessSafeKey::new(aead::UnboundKey::new(&aead::AES_128_GCM, &content_key).unwrap());
    let tag = key
        .seal_in_place_separate_tag(
            aead::Nonce::assume_unique_for_key(iv),
            aead::Aad::from(&header),
            &mut text,
        )
        .unwrap();
    [
        header,
        base64url(wrapped),
        base64url(iv),
        base64url(text),
        base64url(tag),
    ]
    .join(".")
}

fn zipped(plaintext: &str) -> String {
    encrypt(
        miniz_oxide::deflate::compress_to_vec(plaintext.as_bytes(), 6),
        json!({"zip": "DEF"}),
    )
}

#[tokio::test]
async fn either_scheme_in_either_header_is_decrypted_once_and_ends_with_its_key() {
    let gateway = start("decryption_keys: [{key: spare.pem, kid: spare}, {key: own.pem, kid: own}]").await;
    let (primary, auxiliary) = (encrypt(token(A), json!({"kid": "own"})), zipped(&token(B)));
    for scheme in ["Bearer", "EncryptedBearer", "encryptedbearer"] {
        let call = gateway
            .get("/")
            .header("authorization", &format!("{scheme} {primary}"))
            .header(AUXILIARY, &format!("{scheme} {auxiliary}"));
        assert_eq!(call.admitted().await.header("x-tenantgate-auxiliary-tenants"), Some(B));
    }
    assert_eq!(gateway.metric("token_cache_total result=\"miss\"").await, 2.0);
    gateway.reconfigure("decryption_keys: [{key: spare.pem}]").await;
    gateway.with_token(&primary).refused(401, "decryption_failed").await;
}

#[tokio::test]
async fn the_inner_token_must_be_signed_and_pass_every_check() {
    let gateway = start(ONE_KEY).await;
    let cases = [
        ("token_malformed", claims(A, json!({})).to_string()),
        ("token_malformed", encrypt(token(A), json!({}))),
        ("key_not_found", OTHER_KEY.sign(&claims(A, json!({})))),
        ("token_expired", token_with(A, json!({"exp": 1}))),
        ("tenant_not_allowed", token(B)),
    ];
    for (code, inner) in cases {
        assert!(
            !gateway
                .with_token(&encrypt(inner, json!({})))
                .refused(401, code)
                .await
                .text()
                .contains(B)
        );
    }
}

#[tokio::test]
async fn failures_cannot_be_told_apart() {
    let gateway = start(ONE_KEY).await;
    let good = encrypt(token(A), json!({}));
    let damaged = (1..5).map(|place| {
        let mut parts: Vec<String> = good.split('.').map(String::from).collect();
        parts[place].replace_range(..4, "AAAA");
        parts.join(".")
    });
    let unsupported = [
        json!({"alg": "RSA1_5"}),
        json!({"alg": "dir"}),
        json!({"enc": "A256GCM"}),
        json!({"zip": "DEF"}),
        json!({"crit": ["x"]}),
    ];
    let bomb = zipped(&token_with(A, json!({"padding": "x".repeat(1 << 20)})));
    let mut answers = Vec::new();
    for bad in damaged
        .chain(unsupported.map(|changes| encrypt(token(A), changes)))
        .chain([bomb])
    {
        let reply = gateway.with_token(&bad).refused(401, "decryption_failed").await;
        answers.push((
            reply.header("www-authenticate").to_owned(),
            reply.json()["error_description"].clone(),
        ));
    }
    answers.dedup();
    assert_eq!(answers.len(), 1);
}

#[tokio::test]
async fn a_flood_of_undecryptable_tokens_is_shed_while_others_are_served() {
    let gateway = start(&format!("{ONE_KEY}\nlog: {{access: none}}")).await;
    let (cached, garbage) = (encrypt(token(A), json!({})), encrypt("", json!({"enc": "A256GCM"})));
    gateway.with_token(&cached).admitted().await;
    // A named key is tried once; with many unnamed ones, each token is slow enough to queue.
    gateway
        .reconfigure(&format!(
            "log: {{access: none}}\ndecryption_keys: [{}]",
            "{key: own.pem},".repeat(16)
        ))
        .await;
    let flood = join_all((0..10).map(async |_| {
        let Connection::Http2(sender) = gateway.connect(true).await else {
            unreachable!()
        };
        join_all((0..150).map(async |_| {
            gateway
                .with_token(&garbage)
                .send_on(&mut Connection::Http2(sender.clone()))
                .await
                .status
        }))
        .await
    }));
    let others = async {
        eventually("the queue is full", async || {
            gateway.metric("errors_total code=\"overloaded\"").await > 0.0
        })
        .await;
        gateway.with_token(&token(A)).admitted().await;
        gateway.with_token(&cached).admitted().await;
    };
    let statuses = tokio::join!(flood, others).0.concat();
    assert!(statuses.iter().all(|status| [401, 503].contains(status)));
    assert_eq!(gateway.backend.count(), 3);
}
