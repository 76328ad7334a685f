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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::session::Session;

    /// Browsers and stores hold sessions in this format, so every later release must open this one.
    const OF_VERSION_1: &str = "AcwLgsYAAAAAAAAAAAAAAADx8Reh9RKbxMFwIPru-uM3GBTkO19VYvC9ceh20ecYfhoVgAkgi0_8f6hXo4PlXO9LpAvOBTMxLbvx\
        WKIBiHqiC0Z1SQCUPqUdnSRo5cA7JmKvb1pauM2Bi85MO_4k1VD2kX55KLa2tJCQPY3IM1Tcjt1pUSHqUqskt4tvtx6h9TVbre3Y\
        sAO5Qnr60HQotsRjR9Eg4Njh1FYxm97HoUrlvOiyCCGKL3KulPpxXshv8T3F3X-QsvcmNX7izY4FUtbi-Hz5e8x0VzLbLg0UIwzE\
        kcA-G2Dyq8u-HXwrOmHw3Mh2SOEgIKbh4imNoomg3jld38r0qNCcQxj6QghXQQZEpjU";

    #[test]
    fn a_session_of_the_first_format_opens_whole_and_only_in_its_place() {
        let keys = Keys::new(&[vec![8; 32], vec![7; 32]]).unwrap();
        let (session, has_an_old_key) = keys.open::<Session>("session host", OF_VERSION_1.as_bytes()).unwrap();
        let (ticket, tokens) = (session.ticket, session.tokens.unwrap());
        assert_eq!(
            (&*ticket.sub, ticket.tenant.as_deref(), ticket.began, has_an_old_key),
            ("ada", Some("acme"), 1.5, true)
        );
        assert_eq!(
            (&*tokens.id, &*tokens.access, tokens.generation),
            ("h.e30.s", "opaque", 2)
        );
        assert!(keys.open::<Session>("session other", OF_VERSION_1.as_bytes()).is_none());
    }
}
