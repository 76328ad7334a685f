//! A list of revocations, which is searched in time that does not grow with its length.

use foldhash::HashMap;
use percent_encoding::percent_decode_str;

use super::{Facts, Field};
use crate::error::{Code, Refusal};
use crate::text::Digest;

#[derive(Default)]
pub(crate) struct Revoked {
    kinds: Vec<Kind>,
    /// It is equal on replicas that have the same list.
    pub(crate) digest: Digest,
}

/// The revocations that name the same fields.
struct Kind {
    fields: Vec<Field>,
    /// Maps the joined ids to a time. Tokens that were issued before then are refused.
    cutoffs: HashMap<Box<[u8]>, f64>,
}

impl Revoked {
    pub(crate) fn is_empty(&self) -> bool {
        self.kinds.is_empty()
    }

    /// Revokes the credentials that have all of `ids`. An id may be spelt as in a token or in an identity header.
    pub(crate) fn add(&mut self, ids: &[(Field, &str)], before: Option<f64>) {
        let fields = || ids.iter().map(|(field, _)| *field);
        let is_its_kind = |kind: &Kind| kind.fields.iter().copied().eq(fields());
        if !self.kinds.iter().any(is_its_kind) {
            self.kinds.push(Kind {
                fields: fields().collect(),
                cutoffs: HashMap::default(),
            });
        }
        let (mut as_written, mut decoded) = (Vec::new(), Vec::new());
        for (field, id) in ids {
            extend_key(&mut as_written, &field.fold(id));
            extend_key(&mut decoded, &field.fold(&percent_decode_str(id).decode_utf8_lossy()));
        }
        let before = before.unwrap_or(f64::INFINITY);
        if let Some(kind) = self.kinds.iter_mut().find(|kind| is_its_kind(kind)) {
            for key in [as_written, decoded] {
                let cutoff = kind.cutoffs.entry(key.into()).or_insert(before);
                *cutoff = cutoff.max(before);
            }
        }
    }

    /// Revokes an entry of `subjects`, which may also be spelt as in an assertion (`ISS#SUBJECT`).
    pub(crate) fn add_subject(&mut self, id: &str, before: f64) {
        self.add(&[(Field::Subject, id)], Some(before));
        if let Some((iss, subject)) = id.split_once('#') {
            // An assertion escapes only the issuer, so the subject is escaped here to come out as it was.
            let subject = subject.replace('%', "%25");
            self.add(&[(Field::Iss, iss), (Field::Subject, &subject)], Some(before));
        }
    }

    /// The revocations that none of `later` covers, each with its ids and its time.
    pub(crate) fn lifted_in<'a>(&'a self, later: &'a Self) -> impl Iterator<Item = (Vec<(Field, String)>, f64)> {
        let all = self.kinds.iter().flat_map(|kind| {
            kind.cutoffs.iter().map(|(key, cutoff)| {
                let ids = key
                    .split(|byte| *byte == 0xff)
                    .map(|id| String::from_utf8_lossy(id).into_owned());
                (Vec::from_iter(kind.fields.iter().copied().zip(ids)), *cutoff)
            })
        });
        all.filter(|(ids, cutoff)| !later.kinds.iter().any(|kind| kind.cutoff_for(ids) >= Some(*cutoff)))
    }

    pub(crate) fn check(&self, facts: &Facts<'_>) -> Result<(), Refusal> {
        let mut key = Vec::with_capacity(256);
        let covers = |kind: &&Kind| {
            key.clear();
            kind.covers(facts, &kind.fields, &mut key)
        };
        Err(match self.kinds.iter().find(covers).map(|kind| &kind.fields[..]) {
            None => return Ok(()),
            Some([Field::Token]) => Code::TokenRevoked.into(),
            Some([Field::Subject] | [Field::Iss, Field::Subject]) => {
                Code::TokenRevoked.because("The subject's earlier tokens have been revoked")
            }
            Some(fields) => {
                let names: Vec<_> = fields.iter().map(|field| field.name()).collect();
                Code::TokenRevoked.because(format!(
                    "The credential has been revoked by its {}",
                    names.join(" and ")
                ))
            }
        })
    }
}

impl Kind {
    /// The time of the revocation that names some of `ids`, and nothing else.
    fn cutoff_for(&self, ids: &[(Field, String)]) -> Option<f64> {
        let mut key = Vec::new();
        for field in &self.fields {
            extend_key(&mut key, &ids.iter().find(|(own, _)| own == field)?.1);
        }
        self.cutoffs.get(&key[..]).copied()
    }

    /// Completes `key` with each of the credential's ids for the fields in `rest`, since it has several subjects.
    fn covers(&self, facts: &Facts<'_>, rest: &[Field], key: &mut Vec<u8>) -> bool {
        let Some((field, rest)) = rest.split_first() else {
            let cutoff = self.cutoffs.get(&key[..]);
            return cutoff.is_some_and(|cutoff| facts.issued.is_none_or(|issued| issued < *cutoff));
        };
        let start = key.len();
        facts.ids(*field).any(|id| {
            key.truncate(start);
            extend_key(key, id);
            self.covers(facts, rest, key)
        })
    }
}

fn extend_key(key: &mut Vec<u8>, id: &str) {
    key.extend(id.as_bytes());
    // This byte is a safe separator, since no UTF-8 text holds it.
    key.push(0xff);
}
