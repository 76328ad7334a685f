//! Parses, decrypts, verifies and signs JOSE tokens. This layer knows nothing of HTTP, the clock or the config.

mod algorithm;
mod claims;
mod encoding;
#[cfg(test)]
#[path = "../../tests/unit/jose_examples.rs"]
mod examples;
mod jwe;
mod jwk;
mod jws;
mod key;
mod key_document;
mod key_set;
mod proof;
mod signing;

pub(crate) use algorithm::Algorithm;
pub(crate) use claims::{Claim, Claims, Known};
pub(crate) use encoding::{base64url, decode_any_base64, pem_blocks, random_text, thumbprints};
pub(crate) use jwe::{DecryptionKey, decrypt, is_encrypted, issuer_in_header};
pub(crate) use jws::{Jws, SignedParts, has_a_logout_event, is_never_access_token, is_opaque, media_type};
pub(crate) use key::{Key, KeyPrint};
pub(crate) use key_set::{KeySet, Publisher};
pub(crate) use proof::{PROOF_ALGORITHMS, Proof};
pub(crate) use signing::SigningKey;
