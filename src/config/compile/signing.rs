//! `signing`, and a route's `forward.assertion`.

use std::sync::Arc;

use serde_json::json;

use super::credentials::free_header;
use super::loader::Loader;
use crate::auth::{ASSERTION, Assertion, Signer};
use crate::config::read::file;
use crate::config::read::place::At;
use crate::jose::SigningKey;

pub(super) fn compile(loader: &mut Loader<'_>, entry: file::Signing) -> Option<Arc<Signer>> {
    let at = loader.top.join("signing").join("keys");
    let names = loader.filled(&at, Some(entry.keys));
    let keys: Vec<_> = names.iter().filter_map(|name| key(loader, &at, name)).collect();
    let key_set = json!({"keys": keys.iter().map(|key| &key.jwk).collect::<Vec<_>>()}).to_string();
    let same = loader.registry.signer(&entry.iss, &key_set);
    same.or_else(|| Some(Signer::new(entry.iss.0, keys.into_iter().next()?, key_set).into()))
}

/// `signer` is `Some(None)` if `signing` is faulty.
pub(super) fn assertion(
    loader: &mut Loader<'_>,
    at: &At,
    entry: file::Assertion,
    signer: Option<Option<&Arc<Signer>>>,
) -> Option<Assertion> {
    let Some(signer) = signer else {
        return loader.fail(
            at,
            "`assertion` needs a key to sign with",
            "add signing: {iss: URL, keys: [FILE]} at the top level",
        );
    };
    let header = match entry.header.filter(|name| ASSERTION != name.as_str()) {
        Some(name) => free_header(loader, &at.join("header"), &name)?,
        None => ASSERTION,
    };
    Some(Assertion {
        header,
        audience: entry.audience.0,
        signer: Arc::clone(signer?),
    })
}

/// A config that is loaded without its secrets gets a key of its own in the file's place.
pub(super) fn key(loader: &mut Loader<'_>, at: &At, name: &str) -> Option<SigningKey> {
    let Some(key) = loader.private_key(at, name) else {
        let stand_in = loader.skips_secrets().then(rcgen::KeyPair::generate)?.ok()?;
        return SigningKey::from_der(stand_in.serialized_der());
    };
    SigningKey::from_der(key.secret_der()).or_else(|| {
        let remedy = "make one with: openssl genpkey -algorithm ec -pkeyopt ec_paramgen_curve:P-256";
        loader.fail(
            at,
            format!("{name} is not an ECDSA or Ed25519 key, or an RSA key of 2048 bits or more"),
            remedy,
        )
    })
}
