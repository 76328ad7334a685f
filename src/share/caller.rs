//! Whose account a use of something shared is charged to.

use std::hash::{BuildHasher, Hash};
use std::net::IpAddr;
use std::sync::LazyLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::quality::RandomState;

/// A caller's three accounts, from the widest to the narrowest: its party, its subject or address, and its connection.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
pub(crate) struct Caller(pub(super) [u64; 3]);

/// Those who have one share between them: a tenant's callers, or all who have not shown that they are any tenant's.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
pub(crate) struct Party(pub(super) u64);

/// What a connection's last credential proved. Work on its next credential is charged to that party.
pub(crate) struct Standing {
    connection: u64,
    party: AtomicU64,
}

impl Party {
    /// Callers with no valid token, who give way first.
    pub(crate) const STRANGERS: Self = Self(0);
    /// Callers whose token is still to be checked. They rank as a tenant does, or no new caller could get in.
    pub(crate) const UNCHECKED: Self = Self(1);
    const GATEWAY: Self = Self(2);

    /// The issuer is part of the party, since two issuers may each have a tenant of one name.
    pub(crate) fn tenant(issuer: &str, tenant: Option<&str>) -> Self {
        Self(id((issuer, tenant)).max(Self::GATEWAY.0 + 1))
    }

    /// A party of one request alone.
    pub(crate) fn unique() -> Self {
        Self(fastrand::u64(Self::GATEWAY.0 + 1..))
    }

    /// Spreads parties evenly over `count` places.
    pub(crate) fn place_among(self, count: usize) -> usize {
        self.0 as usize % count
    }

    /// The caller that stands for one of this party's subjects, addresses or keys.
    pub(crate) fn caller(self, member: impl Hash, connection: u64) -> Caller {
        Caller([self.0, id(member), connection])
    }
}

impl Caller {
    /// The gateway's own work, which no request asked for.
    pub(crate) const GATEWAY: Self = Self([Party::GATEWAY.0, 0, 0]);
    /// A request that ended before its caller was known.
    pub(crate) const NOBODY: Self = Self([Party::STRANGERS.0, 0, 0]);

    pub(crate) fn party(self) -> Party {
        Party(self.0[0])
    }
}

impl Standing {
    pub(crate) fn connection(&self) -> u64 {
        self.connection
    }

    pub(crate) fn caller(&self, client: IpAddr) -> Caller {
        Party(self.party.load(Relaxed)).caller(client, self.connection)
    }

    pub(crate) fn set(&self, party: Party) {
        self.party.store(party.0, Relaxed);
    }
}

impl Default for Standing {
    fn default() -> Self {
        Self {
            connection: fastrand::u64(..),
            party: Party::UNCHECKED.0.into(),
        }
    }
}

/// A copy stands for a client that a proxy asks about. The proxy's earlier clients say nothing of that one.
impl Clone for Standing {
    fn clone(&self) -> Self {
        Self {
            connection: 0,
            party: Party::UNCHECKED.0.into(),
        }
    }
}

/// The hash has a secret seed, so that no caller can aim at another's account.
fn id(name: impl Hash) -> u64 {
    static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::default);
    HASHER.hash_one(name)
}
