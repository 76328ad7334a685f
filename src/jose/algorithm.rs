//! The signature algorithms that a token may name.

use std::fmt;

use schemars::JsonSchema;
use serde::Deserialize;
use serde::de::IntoDeserializer;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
pub(crate) enum Algorithm {
    RS256,
    RS384,
    RS512,
    PS256,
    PS384,
    PS512,
    ES256,
    ES384,
    ES512,
    HS256,
    HS384,
    HS512,
    #[serde(alias = "Ed25519")]
    EdDSA,
}

impl Algorithm {
    /// Parses an `alg` value. It also accepts the XML Signature names that .NET writes.
    pub(crate) fn parse(name: &str) -> Option<Self> {
        let name = match name.strip_prefix("http://www.w3.org/2001/04/xmldsig-more#") {
            Some("rsa-sha256") => "RS256",
            Some("rsa-sha384") => "RS384",
            Some("rsa-sha512") => "RS512",
            Some("ecdsa-sha256") => "ES256",
            Some("ecdsa-sha384") => "ES384",
            Some("ecdsa-sha512") => "ES512",
            Some("hmac-sha256") => "HS256",
            Some("hmac-sha384") => "HS384",
            Some("hmac-sha512") => "HS512",
            _ => name,
        };
        let name: serde::de::value::StrDeserializer<'_, serde::de::value::Error> = name.into_deserializer();
        Self::deserialize(name).ok()
    }

    /// The length of an ECDSA signature, as the two numbers side by side (RFC 7518, 3.4).
    pub(crate) fn ecdsa_length(self) -> Option<usize> {
        match self {
            Self::ES256 => Some(64),
            Self::ES384 => Some(96),
            Self::ES512 => Some(132),
            _ => None,
        }
    }

    /// About how many plain requests take as long as the check of one signature.
    pub(crate) fn cost(self) -> usize {
        match self {
            Self::HS256 | Self::HS384 | Self::HS512 => 1,
            Self::RS256 | Self::RS384 | Self::RS512 | Self::PS256 | Self::PS384 | Self::PS512 => 2,
            Self::ES256 | Self::EdDSA => 4,
            Self::ES384 | Self::ES512 => 24,
        }
    }

    pub(crate) fn uses_secret(self) -> bool {
        matches!(self, Self::HS256 | Self::HS384 | Self::HS512)
    }
}

impl fmt::Display for Algorithm {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, formatter)
    }
}
