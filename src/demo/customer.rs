//! A customer that brings its own issuer, and has an API key.

use std::io;

use serde_json::json;

use super::SAVED_TOKEN_SECONDS;
use super::folder::Folder;
use super::world::API;
use crate::auth::ApiKeys;
use crate::jose::SigningKey;
use crate::text::{hex, sha256, unix_now};

const ISS: &str = "https://login.woodgrove.example";

pub(super) fn write(folder: &Folder) -> io::Result<()> {
    let failed = || io::Error::other("cannot make the customer's keys");
    let pair = rcgen::KeyPair::generate().map_err(io::Error::other)?;
    let key = SigningKey::from_der(pair.serialized_der()).ok_or_else(failed)?;
    folder.write(
        "tenants/woodgrove-keys.json",
        &format!("{:#}\n", json!({"keys": [key.jwk]})),
    )?;
    let entry = format!(
        "# One customer. Change `suspended` to true, and it is refused within a second.\n\
         woodgrove:\n  issuer: {{iss: \"{ISS}\", keys_file: woodgrove-keys.json}}\n  suspended: false\n"
    );
    folder.write("tenants/woodgrove.yaml", &entry)?;

    let now = unix_now() as i64;
    let claims = json!({"iss": ISS, "sub": "1001", "aud": API, "iat": now, "exp": now + SAVED_TOKEN_SECONDS});
    folder.write(
        "woodgrove.jwt",
        &key.sign("JWT", &claims.to_string()).ok_or_else(failed)?,
    )?;

    let api_key = ApiKeys::generate().ok_or_else(failed)?;
    let hash = hex(&sha256(api_key.as_bytes()));
    let keys =
        format!("# `tenantgate key new` adds to this file.\npartner-1: {{sha256: \"{hash}\", tenant: woodgrove}}\n");
    folder.write("api-keys.yaml", &keys)?;
    folder.write("woodgrove.key", &api_key).map(drop)
}
