//! A private key that signs JWTs.

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::rsa::PublicKeyComponents;
use aws_lc_rs::signature::{self, EcdsaKeyPair, Ed25519KeyPair, KeyPair, RsaKeyPair};
use serde_json::{Value, json};

use super::proof::thumbprint;
use super::{Algorithm, base64url};

pub(crate) struct SigningKey {
    pair: Pair,
    algorithm: Algorithm,
    /// The public key. Its `kid` is its RFC 7638 thumbprint, so that all replicas name it alike.
    pub(crate) jwk: Value,
}

enum Pair {
    Ecdsa(EcdsaKeyPair),
    Ed25519(Ed25519KeyPair),
    Rsa(RsaKeyPair),
}

impl PartialEq for SigningKey {
    fn eq(&self, other: &Self) -> bool {
        self.jwk == other.jwk
    }
}

impl SigningKey {
    /// Reads a private key in PKCS#8, PKCS#1 or SEC1 form.
    pub(crate) fn from_der(der: &[u8]) -> Option<Self> {
        let curves = [
            ("P-256", Algorithm::ES256, &signature::ECDSA_P256_SHA256_FIXED_SIGNING),
            ("P-384", Algorithm::ES384, &signature::ECDSA_P384_SHA384_FIXED_SIGNING),
            ("P-521", Algorithm::ES512, &signature::ECDSA_P521_SHA512_FIXED_SIGNING),
        ];
        for (curve, algorithm, parameters) in curves {
            if let Ok(pair) = EcdsaKeyPair::from_private_key_der(parameters, der) {
                let point = pair.public_key().as_ref().get(1..)?;
                let (x, y) = point.split_at(point.len() / 2);
                let public = json!({"crv": curve, "kty": "EC", "x": base64url(x), "y": base64url(y)});
                return Some(Self::new(Pair::Ecdsa(pair), algorithm, public));
            }
        }
        if let Ok(pair) = Ed25519KeyPair::from_pkcs8_maybe_unchecked(der) {
            let public = json!({"crv": "Ed25519", "kty": "OKP", "x": base64url(pair.public_key())});
            return Some(Self::new(Pair::Ed25519(pair), Algorithm::EdDSA, public));
        }
        let pair = RsaKeyPair::from_pkcs8(der)
            .or_else(|_| RsaKeyPair::from_der(der))
            .ok()?;
        let PublicKeyComponents::<Vec<u8>> { n, e } = pair.public_key().into();
        Some(Self::new(
            Pair::Rsa(pair),
            Algorithm::RS256,
            json!({"e": base64url(e), "kty": "RSA", "n": base64url(n)}),
        ))
    }

    fn new(pair: Pair, algorithm: Algorithm, mut jwk: Value) -> Self {
        jwk["kid"] = thumbprint(&jwk).into();
        (jwk["alg"], jwk["use"]) = (algorithm.to_string().into(), "sig".into());
        Self { pair, algorithm, jwk }
    }

    pub(crate) fn sign(&self, typ: &str, payload: &str) -> Option<String> {
        self.sign_with(json!({"alg": null, "kid": self.jwk["kid"], "typ": typ}), payload)
    }

    /// Whether a certificate, in DER, holds this key's public half.
    pub(crate) fn is_certified_by(&self, certificate: &[u8]) -> bool {
        let public = match &self.pair {
            Pair::Ecdsa(pair) => pair.public_key().as_ref(),
            Pair::Ed25519(pair) => pair.public_key().as_ref(),
            Pair::Rsa(pair) => pair.public_key().as_ref(),
        };
        let parsed = x509_parser::parse_x509_certificate(certificate);
        parsed.is_ok_and(|(_, own)| *own.public_key().subject_public_key.data == *public)
    }

    /// `header` is an object, to which `alg` is added.
    pub(crate) fn sign_with(&self, mut header: Value, payload: &str) -> Option<String> {
        header["alg"] = self.algorithm.to_string().into();
        let message = format!("{}.{}", base64url(header.to_string()), base64url(payload));
        let signature = match &self.pair {
            Pair::Ecdsa(pair) => base64url(pair.sign(&SystemRandom::new(), message.as_bytes()).ok()?),
            Pair::Ed25519(pair) => base64url(pair.try_sign(message.as_bytes()).ok()?),
            Pair::Rsa(pair) => {
                let mut signature = vec![0; pair.public_modulus_len()];
                pair.sign(
                    &signature::RSA_PKCS1_SHA256,
                    &SystemRandom::new(),
                    message.as_bytes(),
                    &mut signature,
                )
                .ok()?;
                base64url(signature)
            }
        };
        Some(format!("{message}.{signature}"))
    }
}
