//! `tenantgate init` writes a config that admits a sample token.

mod binding;
mod input;
mod introspection;
mod issuer;
mod keys;
mod provider;
mod rules;
mod sample;
mod tenant;
mod yaml;

use std::path::PathBuf;

use url::{Position, Url};

use self::provider::Provider;
use self::yaml::Document;
use super::common::{CommandError, print};
use crate::text::unix_now;

pub(super) const EXAMPLES: &str = "\
It fetches nothing and never prints the token. It does not verify the token either, so use one
that you got from your own provider. An expired one will do.

Examples:
  tenantgate init --token token.txt --upstream http://127.0.0.1:8080 > gateway.yaml
  tenantgate init --token token.txt --tenant acme > tenants/acme.yaml
  kubectl create token shop --audience orders |
    tenantgate init --token - --upstream http://127.0.0.1:8080";

const PORT: u16 = 8000;
/// The default of `limits.token`.
const USUAL_TOKEN_LIMIT: usize = 32 << 10;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// A file with a token, or with the JSON answer of a token or introspection endpoint (- is standard input)
    #[arg(long, value_name = "FILE", value_hint = clap::ValueHint::FilePath)]
    token: PathBuf,
    /// The backend: http://HOST:PORT, https://HOST:PORT or unix:/PATH
    #[arg(long, value_name = "URL", required_unless_present = "tenant")]
    upstream: Option<String>,
    /// Print this customer's entry for tenants.dir, in place of a config
    #[arg(long, value_name = "ID", conflicts_with = "upstream")]
    tenant: Option<String>,
}

pub(super) fn run(arguments: &Arguments) -> Result<(), CommandError> {
    if let Some(id) = &arguments.tenant {
        tenant::check_id(id)?;
        return print(tenant::entry_for(input::read(&arguments.token)?, id)?);
    }
    let upstream = arguments.upstream.as_deref().unwrap_or_default().trim();
    // A bad `--upstream` is reported first, since reading the token may block on standard input.
    upstream_port(upstream)?;
    print(config_for(input::read(&arguments.token)?, upstream)?)
}

pub(crate) fn config_for(token_file: Vec<u8>, upstream: &str) -> Result<String, String> {
    // A gateway on its backend's port could not start, or would call itself.
    let port = PORT + u16::from(upstream_port(upstream)? == Some(PORT));
    let (sample, token_length) = input::sample_in(token_file)?;
    let provider = Provider::of(&sample);
    let audience = issuer::audience(&sample, provider)?;
    let roles_claims = issuer::roles_claims(&sample, provider, &audience);
    let entry = issuer::settings(&sample, provider, &audience, &roles_claims)?;
    let rules = rules::choose(&sample, provider, &audience, &roles_claims)?;

    let mut config = Document::default();
    config.comment(0, &format!("Made from a token of {}.", provider.title()));
    config.comment(0, &format!("Besides that token, this admits {}.", rules.admits));
    if sample.expires <= unix_now() {
        config.comment(0, "The sample has expired, so try this config with a new token.");
    }
    config.line("listen:");
    config.line(&format!("  address: 127.0.0.1:{port}"));
    if binding::needs_client_certificates(&sample) {
        config.comment(
            1,
            "Create these files: the gateway's certificate and key, and the CA of the clients' certificates.",
        );
        config.line("  tls: {cert: cert.pem, key: key.pem, client_ca: client-ca.pem}");
    } else {
        config.comment(
            1,
            "Before you serve other machines, replace this with tls: {cert: cert.pem, key: key.pem}",
        );
        config.line("  plaintext: true");
    }
    if token_length > USUAL_TOKEN_LIMIT {
        config.line("\nlimits: {token: 128KiB, headers: 256KiB}   # The sample exceeds the default.");
    }
    config.line(&format!("\nissuers:\n  {}:", provider.key()));
    config.settings(2, &entry)?;
    if sample.is_an_answer() {
        config.line("    introspection:");
        config.settings(3, &introspection::settings(&sample))?;
    }
    config.line("\nupstreams:\n  api:");
    config.line(&format!("    url: {}", yaml::scalar(upstream)));
    config.line("\nroutes:\n  - name: api\n    upstream: api\n    auth:");
    config.settings(3, &rules.auth)?;
    config.settings(3, &binding::settings(&sample)?)?;
    if provider == Provider::Cloudflare {
        config.comment(3, "Give `tenantgate explain` this header with -H, in place of --token.");
        config.line("      token_sources: [{header: Cf-Access-Jwt-Assertion}]");
    }
    if !rules.claims.is_empty() {
        config.line("      claims:");
        config.settings(4, &rules.claims)?;
    }
    Ok(config.into_text())
}

/// Fails unless the config would take `text` as an upstream's `url`.
fn upstream_port(text: &str) -> Result<Option<u16>, &'static str> {
    let fault = "--upstream is not http://HOST:PORT, https://HOST:PORT or unix:/PATH; requests keep their own path";
    if text.contains(char::is_control) {
        return Err(fault);
    }
    if text.strip_prefix("unix:").is_some_and(|path| !path.is_empty()) {
        return Ok(None);
    }
    let url = Url::parse(text).map_err(|_| fault)?;
    let is_origin = &url[Position::BeforePath..] == "/" && !url.authority().contains('@');
    if !matches!(url.scheme(), "http" | "https") || !is_origin {
        return Err(fault);
    }
    Ok(url.port())
}
