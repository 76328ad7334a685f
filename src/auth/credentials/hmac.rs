//! The HMAC-SHA256 scheme of Azure App Configuration.

use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use foldhash::HashMap;
use http::request::Parts;
use jiff::civil::DateTime;
use jiff::tz::Offset;

use crate::auth::{Application, Principal};
use crate::error::{Code, Refusal};
use crate::route::Host;
use crate::text::Digest;

const DATE_WINDOW_SECONDS: f64 = 15.0 * 60.0;
const BODY_HASH: &str = "x-ms-content-sha256";
/// Bounds the signed text, which could otherwise repeat one large header thousands of times.
const MOST_SIGNED_HEADERS: usize = 32;
/// The first format is HTTP's own, and the second the Python SDK's.
const DATE_FORMATS: [&str; 2] = ["%a, %d %b %Y %H:%M:%S GMT", "%b, %d %Y %H:%M:%S%.f GMT"];

pub(crate) struct HmacKeys(pub(crate) HashMap<String, HmacCredential>);

pub(crate) struct HmacCredential {
    key: hmac::Key,
    host: String,
    application: Application,
}

/// The parameters of an `Authorization: HMAC-SHA256` header.
pub(crate) struct Signature<'a> {
    credential: &'a str,
    signed_headers: Vec<String>,
    signature: &'a str,
}

impl HmacCredential {
    pub(crate) fn new(secret: &[u8], host: &str, application: Application) -> Self {
        Self {
            key: hmac::Key::new(hmac::HMAC_SHA256, secret),
            host: host.into(),
            application,
        }
    }
}

impl HmacKeys {
    /// Checks all but the body, which must then pass `check_body_hash`.
    pub(in crate::auth) fn verify(
        &self,
        parameters: &str,
        request: &Parts,
        host: &Host,
        now: f64,
    ) -> Result<Principal<'_>, Refusal> {
        let signature = Signature::parse(parameters)?;
        let signed = signature.signed_text(request, host.as_sent())?;
        if (signature.date(request)? - now).abs() > DATE_WINDOW_SECONDS {
            return Err(invalid("The access token has expired"));
        }
        let is_for_host = |own: &&HmacCredential| {
            [host.name(), host.as_sent()]
                .iter()
                .any(|name| name.eq_ignore_ascii_case(&own.host))
        };
        let credential = self
            .0
            .get(signature.credential)
            .filter(is_for_host)
            .ok_or_else(|| invalid("Invalid Credential"))?;
        let tag = STANDARD.decode(signature.signature).unwrap_or_default();
        hmac::verify(&credential.key, &signed, &tag).map_err(|_| invalid("Invalid Signature"))?;
        Ok(Principal::Declared(&credential.application))
    }

    pub(in crate::auth) fn check_body_hash(request: &Parts, hash: &Digest) -> Result<(), Refusal> {
        if only_value(request, BODY_HASH)? == STANDARD.encode(hash).as_bytes() {
            Ok(())
        } else {
            Err(invalid("Invalid content hash"))
        }
    }
}

impl<'a> Signature<'a> {
    pub(crate) fn parse(parameters: &'a str) -> Result<Self, Refusal> {
        let parameter = |name: &str| {
            let pairs = parameters
                .split(['&', ','])
                .filter_map(|pair| pair.trim().split_once('='));
            let mut values = pairs
                .filter(|(own, _)| own.eq_ignore_ascii_case(name))
                .map(|(_, value)| value);
            let value = values.next().filter(|_| values.next().is_none());
            value.ok_or_else(|| invalid("Credential and SignedHeaders and Signature are each required once"))
        };
        let signed_headers: Vec<_> = parameter("SignedHeaders")?
            .split(';')
            .map(|name| name.trim().to_ascii_lowercase())
            .collect();
        if signed_headers.len() > MOST_SIGNED_HEADERS {
            return Err(invalid("Too many signed headers"));
        }
        Ok(Self {
            credential: parameter("Credential")?,
            signed_headers,
            signature: parameter("Signature")?,
        })
    }

    fn signs(&self, name: &str) -> bool {
        self.signed_headers.iter().any(|own| own == name)
    }

    pub(crate) fn signed_text(&self, request: &Parts, host: &str) -> Result<Vec<u8>, Refusal> {
        if !self.signs("host") || !self.signs(BODY_HASH) {
            return Err(invalid("Host and x-ms-content-sha256 are required as signed headers"));
        }
        let value = |name: &String| {
            if name == "host" {
                Ok(host.as_bytes())
            } else {
                only_value(request, name)
            }
        };
        let values = self.signed_headers.iter().map(value).collect::<Result<Vec<_>, _>>()?;
        let target = request.uri.path_and_query().map_or("/", |target| target.as_str());
        Ok([
            request.method.as_str().as_bytes(),
            target.as_bytes(),
            &values.join(&b';'),
        ]
        .join(&b'\n'))
    }

    /// Only a signed date counts, or an old request could be replayed with a fresh one.
    pub(crate) fn date(&self, request: &Parts) -> Result<f64, Refusal> {
        let name = ["x-ms-date", "date"].into_iter().find(|name| self.signs(name));
        let text = only_value(
            request,
            name.ok_or_else(|| invalid("x-ms-date is required as a signed header"))?,
        )?;
        let date = DATE_FORMATS
            .iter()
            .find_map(|format| Offset::UTC.to_timestamp(DateTime::strptime(format, text).ok()?).ok());
        Ok(date.ok_or_else(|| invalid("Invalid access token date"))?.as_second() as f64)
    }
}

fn only_value<'r>(request: &'r Parts, name: &str) -> Result<&'r [u8], Refusal> {
    let mut values = request.headers.get_all(name).iter();
    let value = values.next().filter(|_| values.next().is_none());
    Ok(value
        .ok_or_else(|| invalid("A signed header is missing or repeated"))?
        .as_bytes())
}

fn invalid(reason: &'static str) -> Refusal {
    Code::HmacInvalid.because(reason).with_styled_reason(reason)
}
