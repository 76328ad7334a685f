//! A test issuer, backends and files, around the real gateway. All listen on loopback alone.

mod backends;
mod certificates;
mod customer;
mod folder;
mod issuer;
mod world;

use std::io;
use std::net::{Ipv4Addr, TcpListener};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use http::{Request, Response};
use serde_json::json;

use self::folder::Folder;
use self::issuer::{Grant, Issuer};
use self::world::{API, APP_CLIENT, PUBLIC_CLIENT, SUBSCRIPTIONS, TENANTS, USERS, WEB_CLIENT};
use crate::jose::random_text;
use crate::net::{listen, runtime, simple_server};

/// The tokens in the folder outlast a working day.
const SAVED_TOKEN_SECONDS: i64 = 24 * 3600;

pub(crate) struct Ports {
    pub(crate) gateway: u16,
    pub(crate) admin: u16,
}

pub(crate) struct Demo {
    pub(crate) config: PathBuf,
    /// What to try, as commands that work when pasted.
    pub(crate) guide: String,
}

/// Starts the issuer and the backends, and writes the demo's files. The caller starts the gateway.
pub(crate) fn start(folder: Option<&Path>, ports: Ports, issuer_listener: TcpListener) -> io::Result<Demo> {
    let folder = Folder::prepare(folder)?;
    let runtime = runtime::spawn_runtime("demo".into())?;
    let _within = runtime.enter();
    let certificates = certificates::generate().map_err(io::Error::other)?;
    let issuer_port = issuer_listener.local_addr()?.port();
    let issuer = Arc::new(Issuer::new(issuer_port)?);
    tokio::spawn(Arc::clone(&issuer).serve(
        tokio::net::TcpListener::from_std(issuer_listener)?,
        certificates.server_config,
    ));

    let values = [
        ("GATEWAY_PORT", ports.gateway.to_string()),
        ("ADMIN_PORT", ports.admin.to_string()),
        ("ISSUER_PORT", issuer_port.to_string()),
        ("ECHO_PORT", start_backend(backends::echo)?.to_string()),
        (
            "ENDPOINT_PORT",
            start_backend(|request| backends::alerts(request, "endpoint", 0))?.to_string(),
        ),
        (
            "MAIL_PORT",
            start_backend(|request| backends::alerts(request, "mail", 1))?.to_string(),
        ),
        ("CLOUD_PORT", start_backend(backends::forbidden)?.to_string()),
        ("CONTOSO", TENANTS[0].id.into()),
        ("FABRIKAM", TENANTS[1].id.into()),
        ("SUBSCRIPTION_1", SUBSCRIPTIONS[0].into()),
        ("SUBSCRIPTION_2", SUBSCRIPTIONS[1].into()),
        ("APP_CLIENT", APP_CLIENT.into()),
        ("WEB_CLIENT", WEB_CLIENT.into()),
        ("SECRET", issuer.client_secret.clone()),
        ("DIR", folder.for_a_shell()),
        ("PROGRAM", folder::shell_word(&std::env::current_exe()?)),
    ];
    let fill = |template: &str| {
        values.iter().fold(template.to_owned(), |text, (name, value)| {
            text.replace(&format!("@{name}@"), value)
        })
    };

    folder.write("ca.pem", &certificates.authority)?;
    folder.write("cert.pem", &certificates.certificate)?;
    folder.write("key.pem", &certificates.key)?;
    folder.write("client-secret", &issuer.client_secret)?;
    folder.write(
        "signing-key.pem",
        &rcgen::KeyPair::generate().map_err(io::Error::other)?.serialize_pem(),
    )?;
    folder.write(
        "session-keys",
        &random_text().ok_or_else(|| io::Error::other("there are no random bytes"))?,
    )?;
    folder.write("decryption-key.pem", &issuer.decryption_key)?;
    folder.write(
        "revoked.yaml",
        "# Add a token's uti here, and it is refused within two seconds.\ntokens: []\n",
    )?;
    folder.write("machine.json", &fill(include_str!("machine.json")))?;
    let tenants: serde_json::Map<_, _> = TENANTS
        .iter()
        .map(|tenant| (tenant.name.to_owned(), tenant.id.into()))
        .collect();
    let clients = json!({
        "gateway": format!("https://localhost:{}", ports.gateway),
        "authority": issuer.base,
        "resource": API,
        "tenants": tenants,
        "client_id": APP_CLIENT,
        "client_secret": issuer.client_secret,
        "public_client_id": PUBLIC_CLIENT,
        "web_client_id": WEB_CLIENT,
    });
    folder.write("clients.json", &format!("{clients:#}\n"))?;
    write_tokens(&folder, &issuer, ports.gateway)?;
    customer::write(&folder)?;
    Ok(Demo {
        config: folder.write("config.yaml", &fill(include_str!("config.yaml")))?,
        guide: fill(include_str!("guide.txt")),
    })
}

fn start_backend(answer: fn(&Request<Bytes>) -> Response<Bytes>) -> io::Result<u16> {
    let listener = tokio::net::TcpListener::from_std(listen::bind((Ipv4Addr::LOCALHOST, 0).into())?)?;
    let port = listener.local_addr()?.port();
    tokio::spawn(simple_server::accept(listener, move |stream| {
        simple_server::converse(stream, answer)
    }));
    Ok(port)
}

fn write_tokens(folder: &Folder, issuer: &Issuer, gateway_port: u16) -> io::Result<()> {
    let write = |name: &str, grant: Grant| {
        folder
            .write(&format!("{name}.jwt"), &issuer.access_token(&grant)?)
            .map(drop)
    };
    let app = |tenant| Grant {
        lifetime: SAVED_TOKEN_SECONDS,
        ..Grant::new(tenant, APP_CLIENT, API)
    };
    let [contoso, fabrikam, ..] = &TENANTS;
    folder.write("contoso.opaque", &issuer.opaque_token(&app(contoso))?)?;
    for tenant in &TENANTS {
        write(tenant.name, app(tenant))?;
        write(
            &format!("alice-{}", tenant.name),
            Grant {
                client: PUBLIC_CLIENT,
                user: USERS.first(),
                ..app(tenant)
            },
        )?;
    }
    write(
        "fabrikam-expired",
        Grant {
            lifetime: -3600,
            ..app(fabrikam)
        },
    )?;
    write(
        "fabrikam-encrypted",
        Grant {
            is_encrypted: true,
            ..app(fabrikam)
        },
    )?;
    write(
        "store",
        Grant {
            resource: format!("https://one.stores.localhost:{gateway_port}"),
            ..app(contoso)
        },
    )
}
