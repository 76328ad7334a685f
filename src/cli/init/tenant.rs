//! `init --tenant` writes the entry of a customer whose provider issued the sample.

use super::provider::Provider;
use super::yaml::{self, Document, Setting};
use super::{input, introspection, issuer};
use crate::issuer::{gives_any_audience, same_tenant};
use crate::text::is_plain_id;

pub(super) fn check_id(id: &str) -> Result<(), &'static str> {
    if !is_plain_id(id) {
        return Err("--tenant is not an id of up to 80 letters, digits and -_.:@");
    }
    Ok(())
}

pub(super) fn entry_for(token_file: Vec<u8>, id: &str) -> Result<String, String> {
    let (sample, _) = input::sample_in(token_file)?;
    let provider = Provider::of(&sample);
    let mut entry = Document::default();
    entry.comment(
        0,
        &format!(
            "Made from a token of {}. Save it in tenants.dir, as a .yaml file.",
            provider.title()
        ),
    );
    if provider == Provider::Entra && sample.text("tid").is_some_and(|tid| same_tenant(tid, id)) {
        entry.comment(
            0,
            "The tenant signs in at the Entra issuer in your config, so it needs none of its own.",
        );
        entry.line(&format!("{}:\n  attributes: {{}}", yaml::scalar(id)));
        return Ok(entry.into_text());
    }
    if provider == Provider::Entra {
        let why = "If your config has an Entra issuer with {tenantid}, give --tenant the token's tid instead.";
        entry.comment(0, why);
    }
    // Everyone's tokens have one `iss` there, and an entry has no rules that could tell the customer's apart.
    if gives_any_audience(&sample.iss) {
        return Err(format!(
            "anyone can get a token of {}, so it cannot be one tenant's issuer; \
            run `init` with --upstream, which also writes rules for the token's claims",
            provider.title()
        ));
    }
    let audience = issuer::audience(&sample, provider)?;
    let roles_claims = issuer::roles_claims(&sample, provider, &audience);
    let for_tenant = |settings: Vec<Setting>| Vec::from_iter(settings.into_iter().filter_map(|own| own.of_tenant(id)));
    entry.line(&format!("{}:\n  issuer:", yaml::scalar(id)));
    entry.settings(
        2,
        &for_tenant(issuer::settings(&sample, provider, &audience, &roles_claims)?),
    )?;
    if sample.is_an_answer() {
        entry.line("    introspection:");
        entry.settings(3, &for_tenant(introspection::settings(&sample)))?;
    }
    if sample.text("scope") == Some(audience.value) {
        entry.comment(
            2,
            "This aud only repeats the token's scope, so a token with other scopes has another.",
        );
    }
    entry.comment(
        2,
        "If your routes have another audience than the token's, name yours here.",
    );
    entry.comment(
        2,
        &format!("audience_aliases: {{YOUR_AUDIENCE: {}}}", yaml::scalar(audience.value)),
    );
    Ok(entry.into_text())
}
