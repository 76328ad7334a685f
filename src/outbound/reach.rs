//! Keeps a URL that a customer chose from reaching the operator's own network.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::sync::{Arc, LazyLock};

use ipnet::IpNet;
use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use tokio::sync::oneshot;
use url::{Host, Url};

/// IANA's special-purpose ranges, multicast, and the address at which Azure's hosts serve their guests.
const NOT_PUBLIC: &str = "0.0.0.0/8 10.0.0.0/8 100.64.0.0/10 127.0.0.0/8 168.63.129.16/32 169.254.0.0/16 172.16.0.0/12 \
    192.0.0.0/24 192.0.2.0/24 192.88.99.0/24 192.168.0.0/16 198.18.0.0/15 198.51.100.0/24 203.0.113.0/24 224.0.0.0/3 \
    ::/3 2001::/23 2001:db8::/32 2002::/16 3fff::/20 4000::/2 8000::/1";
/// The first six groups of an address that NAT64 turns into the IPv4 address in its last two.
const NAT64: [u16; 6] = [0x64, 0xff9b, 0, 0, 0, 0];
const LOOKUP_STACK: usize = 256 << 10;

/// The public addresses, and those of these networks.
#[derive(Clone, PartialEq)]
pub(crate) struct Reach(pub(crate) Arc<[IpNet]>);

impl Reach {
    fn allows(&self, address: IpAddr) -> bool {
        static NETWORKS: LazyLock<Vec<IpNet>> =
            LazyLock::new(|| NOT_PUBLIC.split(' ').filter_map(|text| text.parse().ok()).collect());
        let address = match address.to_canonical() {
            IpAddr::V6(own) if own.segments().starts_with(&NAT64) => Ipv4Addr::from_bits(own.to_bits() as u32).into(),
            address => address,
        };
        let has_it = |network: &IpNet| network.contains(&address);
        self.0.iter().any(has_it) || !NETWORKS.iter().any(has_it)
    }

    pub(crate) fn covers(&self, other: &Self) -> bool {
        other
            .0
            .iter()
            .all(|theirs| self.0.iter().any(|own| own.contains(theirs)))
    }

    /// Checks a URL whose host is an address. A name is checked as it is dialled.
    pub(crate) fn check(&self, url: &Url) -> Result<(), String> {
        let address: IpAddr = match url.host() {
            Some(Host::Ipv4(address)) => address.into(),
            Some(Host::Ipv6(address)) => address.into(),
            Some(Host::Domain(_)) | None => return Ok(()),
        };
        self.allows(address).then_some(()).ok_or_else(|| out_of_reach(address))
    }

    fn look_up(&self, name: &str) -> Result<Vec<SocketAddr>, String> {
        let found = (name, 0).to_socket_addrs().map_err(|error| error.to_string())?;
        let (allowed, others): (Vec<_>, Vec<_>) = found.partition(|own| self.allows(own.ip()));
        match others.first() {
            Some(other) if allowed.is_empty() => Err(out_of_reach(other.ip())),
            _ => Ok(allowed),
        }
    }
}

fn out_of_reach(address: IpAddr) -> String {
    format!("{address} is neither a public address nor in tenants.allow_networks")
}

/// Each look-up has a thread of its own, so that name servers that hang cannot fill a pool that others need.
impl Resolve for Reach {
    fn resolve(&self, name: Name) -> Resolving {
        let (reach, (sender, receiver)) = (self.clone(), oneshot::channel());
        let thread = std::thread::Builder::new()
            .name("lookup".into())
            .stack_size(LOOKUP_STACK);
        let started = thread.spawn(move || drop(sender.send(reach.look_up(name.as_str()))));
        Box::pin(async move {
            started?;
            Ok(Box::new(receiver.await??.into_iter()) as Addrs)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_public_and_listed_addresses_are_in_reach_however_they_are_spelt() {
        let reach = Reach(["10.20.0.0/16".parse().unwrap()].into());
        let allows = |host: &str| reach.check(&Url::parse(&format!("https://{host}/")).unwrap()).is_ok();
        for host in "8.8.8.8 10.20.1.1 [::ffff:10.20.1.1] [2606:4700::1] [64:ff9b::808:808]".split(' ') {
            assert!(allows(host), "{host}");
        }
        let private = "127.0.0.1 2130706433 0x7f.1 0.0.0.0 10.21.0.1 172.31.0.1 192.168.1.1 169.254.169.254 100.100.100.200 \
            168.63.129.16 224.0.0.1 255.255.255.255 [::] [::1] [::ffff:127.0.0.1] [::7f00:1] [64:ff9b::a00:1] [64:ff9b:1::1] \
            [2002:7f00:1::] [2001::1] [fd00:ec2::254] [fe80::1] [fec0::1] [ff02::1]";
        for host in private.split(' ') {
            assert!(!allows(host), "{host}");
        }
        assert!(NOT_PUBLIC.split(' ').all(|text| text.parse::<IpNet>().is_ok()));
    }
}
