//! Gaps in the other rules: each of the old route's must follow from one of the new route's.

use std::mem::discriminant;

use super::{Aspect, Gap, Guarded, Lead};
use crate::analysis::keys::undecided_changes;
use crate::analysis::words;
use crate::auth::rules::{AllowIf, Rule, StepUp};
use crate::auth::{Binding, BindingMode, Policy};
use crate::expression::Variable;
use crate::text::{counted, unix_now};

pub(super) fn gaps(new: Guarded<'_>, old: Guarded<'_>) -> Vec<Gap> {
    let mut gaps = auxiliary_gaps(new.policy, old.policy);
    for (rule, description) in &old.policy.rules {
        let own = new
            .policy
            .rules
            .iter()
            .map(|(own, _)| own)
            .find(|own| discriminant(*own) == discriminant(rule));
        let lead = match (rule, own) {
            // The first two have files of their own.
            (Rule::Owner(_) | Rule::Security(_), _) => continue,
            (Rule::Permissions(_), _) => {
                gaps.extend(claim_gaps(new.policy, old.policy));
                continue;
            }
            (Rule::AuxiliaryCount(least), Some(Rule::AuxiliaryCount(own))) if own >= least => continue,
            (Rule::Binding(rule), Some(Rule::Binding(own))) if binds_as_much(own, rule) => continue,
            (Rule::AllowIf(rule), Some(Rule::AllowIf(own))) if is_same_rule((own, new), (rule, old)) => continue,
            (Rule::AllowIf(_), Some(_)) => None,
            (Rule::StepUp(rule), Some(Rule::StepUp(own))) => match weaker_sign_in(own, rule) {
                Some(lead) => Some(lead),
                None => continue,
            },
            (Rule::Linked(rule), Some(Rule::Linked(own))) if own.covers(rule) => continue,
            (Rule::Linked(_), _) => None,
            (Rule::AuxiliaryCount(_) | Rule::Binding(_) | Rule::AllowIf(_) | Rule::StepUp(_), _) => {
                Some(Lead::default())
            }
        };
        let was = words::rule(rule, old.side.path);
        let now = own.map_or_else(|| "no such rule".into(), |own| words::rule(own, new.side.path));
        gaps.push(Gap {
            aspect: Aspect::Rule(description.name),
            now: if now == was {
                "that rule with other settings or captures".into()
            } else {
                now
            },
            was,
            lead: lead.map(Into::into),
        });
    }
    let [now, was] = [new, old].map(|own| own.side.route.written.as_deref());
    let changed = |key| Gap::undecided(Aspect::Rule(key), format!("another `{key}`"), "this one");
    gaps.extend(undecided_changes("routes", now, was).into_iter().map(changed));
    gaps
}

fn auxiliary_gaps(new: &Policy, old: &Policy) -> Vec<Gap> {
    // No `..`, so that a new field does not compile until it is compared. Other files compare those that are skipped.
    let Policy {
        mode: _,
        exempts_guests: _,
        issuers: _,
        takes_tenant_issuers: _,
        introspecting: _,
        audiences: _,
        tenants: _,
        rules: _,
        credentials,
        sign_in: _,
        auxiliary_tenants: _,
        trusted_clients,
        close_websockets_at_expiry,
    } = new;
    let (aspect, most, earlier) = (
        Aspect::Rule("auxiliaries"),
        credentials.auxiliary_max,
        old.credentials.auxiliary_max,
    );
    let mut gaps = Vec::new();
    if most > earlier && new.takes_tokens() {
        let lead = Lead {
            auxiliaries: Some(most),
            ..Lead::default()
        };
        gaps.push(Gap::new(
            aspect,
            format!("up to {}", counted(earlier, "auxiliary token")),
            format!("up to {most}"),
            lead,
        ));
    }
    let was_trusted = |client: &&String| old.trusted_clients.iter().any(|own| own.eq_ignore_ascii_case(client));
    for client in trusted_clients.iter().filter(|own| most > 0 && !was_trusted(own)) {
        gaps.push(Gap::undecided(
            aspect,
            "one user's tokens",
            format!("also those of several users of the client {client}"),
        ));
    }
    if old.close_websockets_at_expiry && !close_websockets_at_expiry {
        gaps.push(Gap::undecided(
            Aspect::Delivery,
            "WebSockets that end with their tokens",
            "ones that outlast them",
        ));
    }
    gaps
}

fn claim_gaps(new: &Policy, old: &Policy) -> Vec<Gap> {
    let [now, was] = [new, old].map(|own| own.permissions().map_or(&[][..], |own| &own.claims));
    let gap = |rule @ (name, values): &(String, Vec<String>)| {
        let (own, mut lead) = (now.iter().find(|(own, _)| own == name), Lead::default());
        if let Some((_, accepted)) = own {
            lead.claims.insert(
                name.clone(),
                accepted.iter().find(|own| !values.contains(own))?.as_str().into(),
            );
        }
        let now = own.map_or_else(|| format!("any {name}"), words::claim);
        Some(Gap::new(Aspect::Rule("claims"), words::claim(rule), now, lead))
    };
    was.iter().filter_map(gap).collect()
}

fn binds_as_much(
    new: &Binding,
    Binding {
        dpop,
        nonces,
        certificate,
    }: &Binding,
) -> bool {
    // A binding that the old route could not check was refused, so it is more to take one now.
    let is_as_strict =
        |new: Option<BindingMode>, old: Option<BindingMode>| new == old || (old == Some(BindingMode::Optional));
    is_as_strict(new.dpop, *dpop)
        && is_as_strict(new.certificate, *certificate)
        && (nonces.is_none() || new.nonces.is_some() || new.dpop.is_none())
}

fn is_same_rule((own, new): (&AllowIf, Guarded<'_>), (theirs, old): (&AllowIf, Guarded<'_>)) -> bool {
    let is_read_whole = own
        .expression
        .inputs()
        .iter()
        .any(|input| input.variable == Variable::Path && input.key.is_none());
    let named = own.expression.keys_of(Variable::Path);
    let [now, was] = [(own, new), (theirs, old)].map(|(rule, own)| {
        let mut captures: Vec<_> = rule.capture_names.iter().zip(own.side.terms).collect();
        captures.retain(|(name, _)| is_read_whole || named.contains(&name.as_str()));
        captures
    });
    without_spacing(&own.expression.text) == without_spacing(&theirs.expression.text) && now == was
}

/// Drops the spaces that part no two words. A rule with a comment, an escape or a long string is left as it is.
fn without_spacing(rule: &str) -> String {
    if ["//", "\\", "'''", "\"\"\""].iter().any(|mark| rule.contains(mark)) {
        return rule.into();
    }
    let is_in_a_word = |letter: char| letter.is_alphanumeric() || "_.'\"".contains(letter);
    let (mut bare, mut quote, mut follows_a_space) = (String::new(), None, false);
    for letter in rule.chars() {
        if quote.is_none() && letter.is_whitespace() {
            follows_a_space = true;
            continue;
        }
        bare.extend(
            (std::mem::take(&mut follows_a_space) && is_in_a_word(letter) && bare.ends_with(is_in_a_word))
                .then_some(' '),
        );
        bare.push(letter);
        quote = if quote == Some(letter) {
            None
        } else {
            quote.or("'\"".contains(letter).then_some(letter))
        };
    }
    bare
}

fn weaker_sign_in(new: &StepUp, StepUp { acr, max_age, acrs }: &StepUp) -> Option<Lead> {
    let mut lead = Lead::default();
    if !acr.is_empty() && (new.acr.is_empty() || new.acr.iter().any(|own| !acr.contains(own))) {
        lead.claims.extend(
            new.acr
                .iter()
                .find(|own| !acr.contains(own))
                .map(|own| ("acr".into(), own.as_str().into())),
        );
    } else if let Some(longest) = max_age.filter(|longest| new.max_age.is_none_or(|own| own > *longest)) {
        let signed_in = |age: u64| {
            (
                "auth_time".into(),
                (unix_now() as u64).saturating_sub(age.midpoint(longest) + 5).into(),
            )
        };
        lead.claims.extend(new.max_age.map(signed_in));
    } else if acrs.is_none() || new.acrs == *acrs {
        return None;
    }
    Some(lead)
}
