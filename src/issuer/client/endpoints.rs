//! The endpoints that an issuer's discovery document names, for one tenant.

use std::sync::Arc;
use std::time::Duration;

use quick_cache::sync::Cache;
use tokio::time::{Instant, timeout};
use url::Url;

use super::{Client, Failure};
use crate::issuer::discovery::at_tenant;
use crate::issuer::{IssPattern, TENANT_ID, fill_key_url, fits_a_url};
use crate::outbound::{SingleFlight, shown};
use crate::share::Caller;

const TIMEOUT: Duration = Duration::from_secs(5);
const DISCOVER_EVERY: Duration = Duration::from_secs(3600);
const AFTER_A_FAILURE: Duration = Duration::from_secs(1);
/// This many documents are kept of an issuer that has one for each tenant.
const MOST_DOCUMENTS: usize = 4096;
const LONGEST_URL: usize = 2048;

type Found = Result<Arc<Document>, String>;

pub(super) struct Documents {
    /// Each result, and when to look again.
    known: Cache<Url, (Found, Instant)>,
    flights: SingleFlight<Url, Found>,
}

struct Document {
    issuer: IssPattern,
    sends_iss: bool,
    urls: [(&'static str, Result<Url, String>); 4],
}

pub(crate) struct Endpoints<'a> {
    client: &'a Client,
    document: Arc<Document>,
    tenant: Option<&'a str>,
}

impl Documents {
    pub(super) fn new(template: Option<&str>) -> Self {
        let has_many = template.is_some_and(|own| own.contains(TENANT_ID));
        Self {
            known: Cache::new(if has_many { MOST_DOCUMENTS } else { 4 }),
            flights: SingleFlight::new(),
        }
    }
}

impl Client {
    /// A document that was once read stays in use while it is read again, and if that fails.
    pub(crate) async fn endpoints<'a>(
        self: &'a Arc<Self>,
        tenant: Option<&'a str>,
        caller: Caller,
    ) -> Result<Endpoints<'a>, Failure> {
        let template = self.document.as_deref();
        let template = template.ok_or_else(|| format!("issuer {} has no discovery document", self.issuer_name))?;
        let (url, documents) = (Self::url_for(template, tenant)?, &self.in_use().documents);
        let begin = |_| {
            tokio::spawn(Arc::clone(self).discover(url.clone(), caller));
            Some(())
        };
        let found = match documents.known.get(&url) {
            Some((found, until)) if Instant::now() < until => found,
            stale => match (documents.flights.join(&url, begin), stale) {
                (_, Some((Ok(document), _))) => Ok(document),
                (Some(call), _) => call.wait(TIMEOUT * 2).await.unwrap_or_else(|| Err(no_answer(&url))),
                (None, _) => Err(no_answer(&url)),
            },
        };
        Ok(Endpoints {
            client: self,
            document: found?,
            tenant: tenant.filter(|own| fits_a_url(own)),
        })
    }

    /// Puts the tenant in the place of `{tenantid}`, if the URL has one.
    pub(super) fn url_for(template: &str, tenant: Option<&str>) -> Result<Url, String> {
        let tenant = tenant.filter(|own| fits_a_url(own));
        if template.contains(TENANT_ID) && tenant.is_none() {
            return Err(format!(
                "the issuer's URL holds {TENANT_ID}, and the request names no tenant that fits there"
            ));
        }
        fill_key_url(template, tenant.unwrap_or_default())
    }

    async fn discover(self: Arc<Self>, url: Url, caller: Caller) {
        let in_use = self.in_use();
        let Some(turn) = in_use.turns.take(caller).await else {
            let cause = "too many calls to the issuer are waiting".into();
            return in_use.documents.flights.finish(&url, Err(cause));
        };
        let found = timeout(TIMEOUT, self.read_document(&url)).await;
        let found = found.unwrap_or_else(|_| Err(no_answer(&url)));
        let wait = if found.is_ok() {
            turn.refund();
            DISCOVER_EVERY
        } else {
            AFTER_A_FAILURE
        };
        let last = in_use.documents.known.get(&url).and_then(|(last, _)| last.ok());
        let found = found.or_else(|cause| last.ok_or(cause));
        in_use
            .documents
            .known
            .insert(url.clone(), (found.clone(), Instant::now() + wait));
        in_use.documents.flights.finish(&url, found);
    }

    async fn read_document(&self, url: &Url) -> Found {
        let read = self.source.read_document(url, &self.patterns).await;
        let (document, issuer) = read.map_err(|error| error.cause)?;
        let endpoint = |name| match self.source.url_in(&document, name, url) {
            Ok(own) if own.as_str().len() > LONGEST_URL => {
                (name, Err(format!("{} names too long a {name}", shown(url))))
            }
            found => (name, found),
        };
        let names = [
            "authorization_endpoint",
            "token_endpoint",
            "end_session_endpoint",
            "revocation_endpoint",
        ];
        Ok(Arc::new(Document {
            issuer,
            sends_iss: document["authorization_response_iss_parameter_supported"] == true,
            urls: names.map(endpoint),
        }))
    }
}

impl Endpoints<'_> {
    /// The endpoint of this name. Where it has a place for a tenant, as Entra's have, the tenant stands there.
    pub(crate) fn url(&self, name: &str) -> Result<Url, String> {
        let found = self.document.urls.iter().find(|(own, _)| *own == name);
        let url = found.map_or_else(|| Err(format!("{name} is not known")), |(_, url)| url.clone())?;
        let text = url.as_str().replace("%7Btenantid%7D", TENANT_ID);
        let text = at_tenant(&text, &self.document.issuer, self.tenant, &self.client.patterns);
        Url::parse(&text).map_err(|error| format!("the {name} is not a URL: {error}"))
    }

    /// Whether the issuer names itself in each answer of `/authorize` (RFC 9207).
    pub(crate) fn sends_iss(&self) -> bool {
        self.document.sends_iss
    }

    pub(crate) fn is_named(&self, iss: &str) -> bool {
        let (own, found) = (&self.document.issuer, IssPattern::new(iss));
        own.overlaps(&found) || self.client.patterns.iter().any(|pattern| pattern.overlaps(&found))
    }
}

fn no_answer(url: &Url) -> String {
    format!("{} did not answer", shown(url))
}
