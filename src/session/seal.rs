//! Sealing what a browser or the store keeps, so that neither can read it, change it or use it in another place.
//!
//! A sealed text is base64url of a version byte, four bytes that name the key, a nonce, and AES-256-GCM-SIV of deflated JSON.

use aws_lc_rs::aead::{AES_256_GCM_SIV, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use aws_lc_rs::{hmac, rand};
use miniz_oxide::{deflate, inflate};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::jose::{base64url, decode_any_base64};

const VERSION: u8 = 1;
const LARGEST_CONTENT: usize = 1 << 20;

/// The first key seals, and all of them open.
pub(crate) struct Keys(Vec<([u8; 5], LessSafeKey)>);

impl Keys {
    pub(crate) fn new(secrets: &[Vec<u8>]) -> Option<Self> {
        let key = |secret: &Vec<u8>| {
            let derive = |purpose: &str| hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret), purpose.as_bytes());
            let [a, b, c, d] = *derive("tenantgate session key id").as_ref().first_chunk()?;
            let key = UnboundKey::new(&AES_256_GCM_SIV, derive("tenantgate session key").as_ref()).ok()?;
            Some(([VERSION, a, b, c, d], LessSafeKey::new(key)))
        };
        secrets.iter().map(key).collect::<Option<_>>().map(Self)
    }

    pub(crate) fn seal(&self, place: &str, content: &impl Serialize) -> Option<String> {
        let (label, key) = self.0.first()?;
        let mut nonce = [0; NONCE_LEN];
        rand::fill(&mut nonce).ok()?;
        let mut body = deflate::compress_to_vec(&serde_json::to_vec(content).ok()?, 6);
        key.seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), Aad::from(place), &mut body)
            .ok()?;
        Some(base64url([&label[..], &nonce, &body].concat()))
    }

    /// Also returns whether the key is no longer the first. Nothing is inflated until it has proved genuine.
    pub(crate) fn open<T: DeserializeOwned>(&self, place: &str, sealed: &[u8]) -> Option<(T, bool)> {
        let mut bytes = decode_any_base64(str::from_utf8(sealed).ok()?)?;
        // Each sealed text has one spelling, so that no one can fill a cache with copies of their own.
        if base64url(&bytes).as_bytes() != sealed {
            return None;
        }
        let (label, rest) = bytes.split_first_chunk_mut::<5>()?;
        let (nonce, body) = rest.split_first_chunk_mut::<NONCE_LEN>()?;
        let (age, (_, key)) = self.0.iter().enumerate().find(|(_, (own, _))| own == label)?;
        let deflated = key
            .open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::from(place), body)
            .ok()?;
        let json = inflate::decompress_to_vec_with_limit(deflated, LARGEST_CONTENT).ok()?;
        Some((serde_json::from_slice(&json).ok()?, age > 0))
    }
}
