//! Each key of the schema is compared, has no effect on who is admitted, or is undecided when it changes.

use serde_json::{Value, json};

use super::{UNDECIDED, UNDECIDED_FILES};

/// The analysis reads the compiled form of these. `tests/gateway/analysis/diff_keys.rs` widens each one.
const COMPARED: &str = include_str!("../gateway/analysis/compared_keys.txt");

const WITHOUT_EFFECT: &str = "listen.address listen.workers listen.drain.min listen.drain.max listen.tls.cert listen.tls.key
    listen.tls.certificates.cert listen.tls.certificates.key admin.address log.access log.format log.claims log.when_full
    limits.buffered_total limits.token_cache limits.header_timeout limits.idle_timeout limits.connections
    limits.connections_per_client limits.rate_buckets limits.proofs limits.streams limits.streams_per_connection
    limits.upload_window limits.unfinished_heads limits.receive_buffer
    issuers.bearer_token_file issuers.authority issuers.refresh issuers.refetch_cooldown issuers.max_stale
    issuers.client.secret_file issuers.client.secret_in issuers.client.key_file issuers.client.cert_file
    issuers.client.assertion_file sessions.keys_file
    signing.iss signing.keys store.password_file store.ca_file store.timeout
    tracing.endpoint tracing.sample tracing.service_name tracing.ca_file
    upstreams.health.path upstreams.health.interval upstreams.outliers upstreams.client_certificate.cert
    upstreams.client_certificate.key upstreams.protocol upstreams.ca_file upstreams.timeout
    rate_limits.by rate_limits.rate rate_limits.burst rate_limits.methods rate_limits.remaining_header
    routes.name routes.errors routes.rate_limits routes.federate.timeout routes.federate.order_by
    routes.federate.providers.vendor routes.federate.providers.provider
    routes.resource_metadata.authorization_servers routes.resource_metadata.scopes
    routes.forward.tokens routes.forward.payload_padded routes.forward.assertion.audience";

fn leaves(node: &Value, schema: &Value, path: &str, found: &mut Vec<String>) {
    let count = found.len();
    let target = node["$ref"].as_str().and_then(|name| schema.pointer(&name[1..]));
    let choices = ["anyOf", "allOf", "oneOf"]
        .into_iter()
        .filter_map(|key| node[key].as_array())
        .flatten();
    let within = [&node["items"], &node["additionalProperties"]]
        .into_iter()
        .filter(|own| own.is_object());
    for inner in target.into_iter().chain(choices).chain(within) {
        leaves(inner, schema, path, found);
    }
    for (key, inner) in node["properties"].as_object().into_iter().flatten() {
        leaves(inner, schema, format!("{path}.{key}").trim_start_matches('.'), found);
    }
    if found.len() == count {
        found.push(path.into());
    }
}

fn keys_of(schema: &Value) -> Vec<String> {
    let mut all = Vec::new();
    leaves(schema, schema, "", &mut all);
    all.dedup();
    let has_keys_below = |key: &String| all.iter().any(|own| own.starts_with(&format!("{key}.")));
    all.iter().filter(|key| !has_keys_below(key)).cloned().collect()
}

fn untreated(schema: &Value) -> Vec<String> {
    let is_treated_once = |key: &String| {
        let undecided = [UNDECIDED, UNDECIDED_FILES].into_iter().flat_map(str::split_whitespace);
        let understood = [COMPARED, WITHOUT_EFFECT].into_iter().flat_map(str::split_whitespace);
        let undecided = undecided.filter(|own| own == key || key.starts_with(&format!("{own}.")));
        undecided.count() + understood.filter(|own| own == key).count() == 1
    };
    keys_of(schema)
        .into_iter()
        .filter(|key| !is_treated_once(key))
        .collect()
}

fn schema() -> Value {
    serde_json::from_str(&crate::config::schema()).unwrap()
}

#[test]
fn every_key_of_the_schema_is_understood_or_undecided() {
    assert_eq!(untreated(&schema()), [""; 0]);
}

#[test]
fn a_new_key_would_be_found() {
    let mut schema = schema();
    schema["definitions"]["StepUp"]["properties"]["new"] = json!({"type": "string"});
    assert_eq!(untreated(&schema), ["routes.auth.step_up.new"]);
}

#[test]
fn no_list_names_a_key_that_the_schema_lacks() {
    let keys = keys_of(&schema());
    for listed in [UNDECIDED, UNDECIDED_FILES, COMPARED, WITHOUT_EFFECT]
        .into_iter()
        .flat_map(str::split_whitespace)
    {
        assert!(
            keys.iter()
                .any(|key| key == listed || key.starts_with(&format!("{listed}."))),
            "{listed}"
        );
    }
}
