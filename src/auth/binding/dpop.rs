//! The checks on a DPoP proof (RFC 9449, 4.3).

use std::time::Duration;

use http::HeaderName;
use percent_encoding::percent_decode_str;
use url::Url;

use super::Nonces;
use crate::auth::AuthContext;
use crate::auth::credentials::DPOP;
use crate::auth::trust::SeenProof;
use crate::error::{Code, Refusal};
use crate::jose::{Claim, Known, Proof, base64url};
use crate::share::{Caller, cpu};
use crate::store;
use crate::text::{Digest, quote, sha256};

/// How far a proof's `iat` may be from now, either way.
const WINDOW_SECONDS: f64 = 60.0;
/// A replica whose clock is behind accepts a proof for that much longer.
const CLOCKS_APART: Duration = Duration::from_secs(10);
/// A proof brings its own key, which must be parsed and may be of the slowest kind.
const PROOF_COST: usize = 12;

impl AuthContext<'_, '_> {
    /// Checks the request's DPoP proof. `key` is the thumbprint that `token` is bound to.
    pub(super) async fn check_proof(
        &self,
        token: &[u8],
        key: &str,
        nonces: Option<&Nonces>,
        payer: Caller,
    ) -> Result<(), Refusal> {
        let mut lines = self.request.headers.get_all(DPOP).iter();
        let (Some(line), None) = (lines.next(), lines.next()) else {
            return Err(Code::ProofInvalid.because("The request needs exactly one DPoP header"));
        };
        cpu::take_turn(PROOF_COST, || payer).await?;
        let Proof { claims, thumbprint } = Proof::verify(line.as_bytes()).map_err(invalid)?;
        if thumbprint != key {
            return Err(
                invalid("has another key than the one that the token is bound to").with_bearer_error("invalid_token")
            );
        }
        if claims.named_text("htm") != Some(self.request.method.as_str()) {
            return Err(invalid("has an htm that is not the request's method"));
        }
        if !claims.named_text("htu").is_some_and(|htu| self.is_own_url(htu)) {
            let own = quote(&[self.target.host.as_sent(), self.request.uri.path()].concat());
            return Err(invalid(&format!("has an htu that is not the request's URL, at {own}")));
        }
        if claims.named_text("ath") != Some(&base64url(sha256(token))) {
            return Err(invalid("has an ath that is not the token's hash"));
        }
        let issued = claims
            .named("iat")
            .and_then(Claim::as_number)
            .filter(|issued| (self.now - issued).abs() <= WINDOW_SECONDS);
        let issued = issued.ok_or_else(|| invalid("has no iat within 60 seconds of now"))?;
        if let Some(nonces) = nonces.filter(|nonces| !nonces.accepts(claims.text(Known::Nonce), self.now)) {
            let mut refusal = Refusal::from(Code::NonceRequired);
            refusal.headers.extend(
                nonces
                    .issue(self.now)
                    .try_into()
                    .ok()
                    .map(|nonce| (HeaderName::from_static("dpop-nonce"), nonce)),
            );
            return Err(refusal);
        }

        if self.is_dry_run {
            return Ok(());
        }
        let id = sha256(
            [key, " ", claims.text(Known::Jti).unwrap_or_default()]
                .concat()
                .as_bytes(),
        );
        let proof = SeenProof::new(&id, issued + WINDOW_SECONDS, payer.party(), key);
        if self.is_first_use(&id, proof).await? {
            Ok(())
        } else {
            Err(invalid("has been used before"))
        }
    }

    /// This replica remembers the proof too, in case the store restarts empty. It is asked first, as it keeps the limit.
    async fn is_first_use(&self, id: &Digest, proof: SeenProof) -> Result<bool, Refusal> {
        let (seen, most) = (&self.auth_state.proofs, self.trust.most_proofs);
        let is_new = seen.remember(proof, self.now, most, self.store.is_some())?;
        let Some(store) = self.store.filter(|_| is_new) else {
            return Ok(is_new);
        };
        let life = Duration::try_from_secs_f64(proof.expires - self.now).unwrap_or_default() + CLOCKS_APART;
        store.claim(&store::key("proof", id), life).await.ok_or_else(|| {
            seen.take_back(proof);
            Code::Overloaded.because("The store that remembers proofs against replay is down")
        })
    }

    /// The URLs are compared without their query, once normalised as in RFC 3986, 6.2.2 and 6.2.3.
    fn is_own_url(&self, htu: &str) -> bool {
        let Some(named) = Url::parse(htu)
            .ok()
            .filter(|url| url.username().is_empty() && url.password().is_none())
        else {
            return false;
        };
        let scheme = match named.scheme() {
            "https" | "wss" => "https",
            "http" | "ws" if !self.is_https() => "http",
            _ => return false,
        };
        let segments = |url: &Url| {
            url.path()
                .split('/')
                .map(|segment| percent_decode_str(segment).collect())
                .collect::<Vec<Vec<u8>>>()
        };
        Url::parse(&format!(
            "{scheme}://{}{}",
            self.target.host.as_sent(),
            self.request.uri.path()
        ))
        .is_ok_and(|own| (own.host(), own.port(), segments(&own)) == (named.host(), named.port(), segments(&named)))
    }
}

fn invalid(fault: &str) -> Refusal {
    Code::ProofInvalid.because(format!("The proof {fault}"))
}
