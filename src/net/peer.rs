//! Who sent a request, as far as the pipeline needs to know.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use http::{HeaderMap, HeaderValue};
use ipnet::IpNet;

use crate::share::{Caller, Party, Standing};
use crate::text::Digest;

#[derive(Clone)]
pub(crate) struct Peer {
    pub(crate) address: IpAddr,
    /// The address, formatted once for all of a connection's requests.
    pub(crate) address_text: HeaderValue,
    pub(crate) is_tls: bool,
    /// The SHA-256 of the client certificate that the peer presented in the TLS handshake.
    pub(crate) certificate: Option<Digest>,
    /// The index of the worker thread that serves this peer. Each worker has its own backend connections.
    pub(crate) worker: usize,
    pub(crate) standing: Standing,
    /// The peer is a proxy that asks the decision service, and names its client only in X-Forwarded-For.
    pub(crate) is_asking: bool,
}

impl Peer {
    /// A stand-in peer on loopback, for deciding on a request that came over no connection.
    pub(crate) fn local(is_tls: bool) -> Self {
        Self {
            address: [127, 0, 0, 1].into(),
            address_text: HeaderValue::from_static("127.0.0.1"),
            is_tls,
            worker: 0,
            certificate: None,
            standing: Standing::default(),
            is_asking: false,
        }
    }

    pub(crate) fn is_among(&self, networks: &[IpNet]) -> bool {
        is_among(self.address, networks)
    }

    /// Returns the nearest hop that is not a trusted proxy. Earlier hops in X-Forwarded-For could be its forgeries.
    pub(crate) fn client_address(&self, headers: &HeaderMap, trusted_proxies: &[IpNet]) -> IpAddr {
        if trusted_proxies.is_empty() {
            return self.address;
        }
        look_behind(self.address, &mut earlier_hops(headers), trusted_proxies)
    }

    /// Whom to charge for a request whose credential is still to be checked.
    pub(crate) fn unchecked_caller(&self, headers: &HeaderMap, trusted_proxies: &[IpNet]) -> Caller {
        if self.is_asking || self.is_among(trusted_proxies) {
            // A proxy's connection carries everyone, so its last credential says nothing of this one.
            Party::UNCHECKED.caller(self.network_to_charge(headers, trusted_proxies), 0)
        } else {
            self.standing.caller(client_network(self.address))
        }
    }

    /// Whom to charge for a request that has no valid credential.
    pub(crate) fn stranger(&self, headers: &HeaderMap, trusted_proxies: &[IpNet]) -> Caller {
        let network = self.network_to_charge(headers, trusted_proxies);
        Party::STRANGERS.caller(network, self.standing.connection())
    }

    /// A proxy that asks is believed even if it is not listed, since all of its clients would be one otherwise.
    fn network_to_charge(&self, headers: &HeaderMap, trusted_proxies: &[IpNet]) -> IpAddr {
        if !self.is_asking {
            return client_network(self.client_address(headers, trusted_proxies));
        }
        let mut hops = earlier_hops(headers);
        let nearest = hops.next().flatten().unwrap_or(self.address);
        client_network(look_behind(nearest, &mut hops, trusted_proxies))
    }
}

/// The entries of X-Forwarded-For, from the nearest.
fn earlier_hops(headers: &HeaderMap) -> impl Iterator<Item = Option<IpAddr>> {
    let lines = headers.get_all("x-forwarded-for").iter().rev();
    lines
        .flat_map(|line| line.as_bytes().rsplit(|byte| *byte == b','))
        .map(parse_hop)
}

fn look_behind(mut address: IpAddr, hops: &mut impl Iterator<Item = Option<IpAddr>>, proxies: &[IpNet]) -> IpAddr {
    while is_among(address, proxies)
        && let Some(hop) = hops.next().flatten()
    {
        address = hop;
    }
    address
}

pub(crate) fn is_among(address: IpAddr, networks: &[IpNet]) -> bool {
    networks.iter().any(|network| network.contains(&address))
}

/// Parses one entry of X-Forwarded-For. It may have a port, which Azure's Application Gateway adds.
fn parse_hop(hop: &[u8]) -> Option<IpAddr> {
    let text = str::from_utf8(hop).ok()?.trim();
    let bare = text.trim_matches(['[', ']']).parse().ok();
    bare.or_else(|| text.parse().ok().as_ref().map(SocketAddr::ip))
        .map(|address| address.to_canonical())
}

/// Returns the network that counts as one client. For IPv6 that is the /64, since a host may use any address in it.
pub(crate) fn client_network(address: IpAddr) -> IpAddr {
    match address {
        IpAddr::V4(_) => address,
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
    }
}
