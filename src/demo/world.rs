//! The tenants, clients, users and resources of the demo.

pub(super) struct Tenant {
    pub(super) name: &'static str,
    pub(super) id: &'static str,
}

pub(super) struct User {
    pub(super) name: &'static str,
    pub(super) home: &'static Tenant,
    pub(super) puid: &'static str,
    /// Whether the user is a guest in every other tenant.
    pub(super) is_guest_elsewhere: bool,
}

pub(super) static TENANTS: [Tenant; 4] = [
    Tenant {
        name: "contoso",
        id: "aaaaaaaa-aaaa-4aaa-8aaa-aaaaaaaaaaaa",
    },
    Tenant {
        name: "fabrikam",
        id: "bbbbbbbb-bbbb-4bbb-8bbb-bbbbbbbbbbbb",
    },
    Tenant {
        name: "northwind",
        id: "cccccccc-cccc-4ccc-8ccc-cccccccccccc",
    },
    Tenant {
        name: "tailspin",
        id: "dddddddd-dddd-4ddd-8ddd-dddddddddddd",
    },
];

pub(super) static USERS: [User; 2] = [
    User {
        name: "alice",
        home: &TENANTS[0],
        puid: "10030000A11CE000",
        is_guest_elsewhere: true,
    },
    User {
        name: "bob",
        home: &TENANTS[1],
        puid: "100300000B0B0000",
        is_guest_elsewhere: false,
    },
];

/// The subscription ids of the first and the second tenant.
pub(super) const SUBSCRIPTIONS: [&str; 2] = [
    "5e1f0000-0000-4000-8000-000000000001",
    "5e1f0000-0000-4000-8000-000000000002",
];

/// A daemon with a secret, known in every tenant.
pub(super) const APP_CLIENT: &str = "0f0f0f0f-1111-4222-8333-444444444444";
/// A native application that signs users in.
pub(super) const PUBLIC_CLIENT: &str = "0f0f0f0f-1111-4222-8333-555555555555";
/// The gateway itself, which signs users in and calls on their behalf. It has the daemon's secret.
pub(super) const WEB_CLIENT: &str = "0f0f0f0f-1111-4222-8333-666666666666";

pub(super) const API: &str = "https://api.example.com";
/// A resource that exists, but for which no client may have a token.
pub(super) const FORBIDDEN_API: &str = "https://forbidden.example.com";

/// Finds a tenant by its id, its name, or a domain whose first label is its name.
pub(super) fn tenant(text: &str) -> Option<&'static Tenant> {
    let name = text.split('.').next()?;
    TENANTS
        .iter()
        .find(|tenant| tenant.id.eq_ignore_ascii_case(text) || tenant.name.eq_ignore_ascii_case(name))
}

/// Whether tokens are issued for this resource. Any local URL counts, so that Host-match audiences can be tried.
pub(super) fn is_resource(text: &str) -> bool {
    text.trim_end_matches('/') == API || is_local_url(text)
}

/// Whether this is a URL on localhost. Any port and path will do, as for a native application (RFC 8252).
pub(super) fn is_local_url(text: &str) -> bool {
    let is_local = |host: &str| matches!(host, "localhost" | "127.0.0.1" | "[::1]") || host.ends_with(".localhost");
    url::Url::parse(text).is_ok_and(|url| {
        matches!(url.scheme(), "http" | "https") && url.fragment().is_none() && url.host_str().is_some_and(is_local)
    })
}
