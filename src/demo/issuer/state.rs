//! The issuer's keys, and what it remembers.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::time::Instant;

use parking_lot::{Mutex, MutexGuard};

use super::fault::Endpoint;
use super::grant::Grant;
use super::keys::{Encryptor, Signer, random_text};

pub(in crate::demo) struct Issuer {
    /// What every `iss` begins with.
    pub(in crate::demo) base: String,
    pub(super) port: u16,
    pub(in crate::demo) client_secret: String,
    /// The private key, as PEM, with which the gateway decrypts encrypted tokens.
    pub(in crate::demo) decryption_key: String,
    pub(super) encryptor: Encryptor,
    state: Mutex<State>,
}

#[derive(Default)]
pub(super) struct State {
    /// The published signing keys, newest first. Only the newest signs.
    pub(super) signers: VecDeque<Signer>,
    pub(super) codes: VecDeque<PendingCode>,
    /// The refresh tokens that have not been used, newest first.
    pub(super) refresh_tokens: VecDeque<(String, Grant)>,
    /// Each opaque token, with its claims. They are made only when the demo starts.
    pub(super) opaque_tokens: HashMap<String, serde_json::Value>,
    /// The error that each endpoint gives next, and how many times.
    pub(super) provoked: HashMap<Endpoint, (&'static str, u32)>,
}

pub(super) struct PendingCode {
    pub(super) code: String,
    pub(super) grant: Grant,
    pub(super) redirect_uri: String,
    pub(super) challenge: String,
    pub(super) nonce: Option<String>,
    pub(super) expires: Instant,
}

impl Issuer {
    pub(in crate::demo) fn new(port: u16) -> io::Result<Self> {
        let (encryptor, decryption_key) = Encryptor::generate()?;
        let state = State {
            signers: [Signer::generate()?].into(),
            ..State::default()
        };
        Ok(Self {
            base: format!("https://localhost:{port}"),
            port,
            client_secret: random_text()?,
            decryption_key,
            encryptor,
            state: Mutex::new(state),
        })
    }

    pub(super) fn iss(&self, tenant: &str, is_v2: bool) -> String {
        format!("{}/{tenant}/{}", self.base, if is_v2 { "v2.0" } else { "" })
    }

    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }
}
