//! The catalogue of refusal codes. Statuses, numbers, labels and the docs table follow from it.

use std::borrow::Cow;
use std::fmt;

use http::{HeaderName, HeaderValue, StatusCode};

/// The fixed facts about one code.
pub(crate) struct Entry {
    pub(crate) name: &'static str,
    pub(crate) number: u32,
    pub(crate) status: StatusCode,
    pub(crate) bearer_error: Option<&'static str>,
    pub(crate) arm_code: &'static str,
    pub(crate) endpoints_reason: &'static str,
    /// The summary goes into `WWW-Authenticate` challenges, so it never holds `,`, `=` or `"`.
    pub(crate) summary: &'static str,
    pub(crate) remedy: &'static str,
}

const TOKEN: Option<&str> = Some("invalid_token");
const REQUEST: Option<&str> = Some("invalid_request");
const SCOPE: Option<&str> = Some("insufficient_scope");
const PROOF: Option<&str> = Some("invalid_dpop_proof");
const NONCE: Option<&str> = Some("use_dpop_nonce");
const STEP_UP: Option<&str> = Some("insufficient_user_authentication");
const ACCESS: Option<&str> = Some("insufficient_access");

macro_rules! catalogue {
    ($($code:ident $name:literal $number:literal $status:ident $bearer:ident $arm:literal $endpoints:literal
        $summary:literal $remedy:literal;)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum Code { $($code),* }

        impl Code {
            pub(crate) const ALL: &[Self] = &[$(Self::$code),*];

            pub(crate) fn entry(self) -> &'static Entry {
                match self {
                    $(Self::$code => &Entry {
                        name: $name,
                        number: $number,
                        status: StatusCode::$status,
                        bearer_error: $bearer,
                        arm_code: $arm,
                        endpoints_reason: $endpoints,
                        summary: $summary,
                        remedy: $remedy,
                    }),*
                }
            }
        }
    };
}

catalogue! {
    TokenMissing "token_missing" 1001 UNAUTHORIZED TOKEN "AuthenticationFailed" "Missing or invalid credentials"
        "The request has no bearer token"
        "Send `Authorization: Bearer TOKEN`.";
    TokenMalformed "token_malformed" 1002 UNAUTHORIZED TOKEN "InvalidAuthenticationToken" "BAD_FORMAT"
        "The token is not a well-formed JWT"
        "If the reason names a claim or a quirk, set the issuer's `subject_claim`, `audience_claim` or `tolerate`, or `introspection.tokens: all` if only the issuer has the claim. Otherwise send the access token, whole and without quotes.";
    AlgorithmNotAllowed "algorithm_not_allowed" 1003 UNAUTHORIZED TOKEN "InvalidAuthenticationToken" "BAD_FORMAT"
        "The token is signed with an algorithm that is not allowed"
        "Compare the token's `alg` with the issuer's `algorithms` and its key.";
    DecryptionFailed "decryption_failed" 1004 UNAUTHORIZED TOKEN "InvalidAuthenticationToken" "BAD_FORMAT"
        "The encrypted token could not be decrypted"
        "Encrypt to a key in `decryption_keys`, with RSA-OAEP or RSA-OAEP-256. If only the issuer can open the token, set its `introspection.tokens: all`.";
    IssuerNotAllowed "issuer_not_allowed" 1005 UNAUTHORIZED TOKEN "InvalidAuthenticationToken" "Issuer not allowed"
        "The issuer of the token is not trusted here"
        "Add the exact `iss` to an issuer entry that the route lists.";
    KeyNotFound "key_not_found" 1006 UNAUTHORIZED TOKEN "InvalidAuthenticationToken" "KEY_RETRIEVAL_ERROR"
        "The issuer has no such signing key"
        "Get a new token. If that fails too, the entry reads another issuer's keys.";
    KeysUnavailable "keys_unavailable" 1007 SERVICE_UNAVAILABLE None "ServiceUnavailable" "KEY_RETRIEVAL_ERROR"
        "The signing keys of the issuer are not available"
        "The `key fetch failed` log line gives the cause. If the issuer has no discovery document, set `jwks_uri`. If it is down, retry.";
    SignatureInvalid "signature_invalid" 1008 UNAUTHORIZED TOKEN "InvalidAuthenticationToken" "BAD_SIGNATURE"
        "The signature of the token is not valid"
        "Send the token unchanged, and compare the entry's keys or secret with the issuer's.";
    TokenExpired "token_expired" 1009 UNAUTHORIZED TOKEN "ExpiredAuthenticationToken" "TIME_CONSTRAINT_FAILURE"
        "The token has expired"
        "Get a new token. If it was new, compare the clocks.";
    TokenNotYetValid "token_not_yet_valid" 1010 UNAUTHORIZED TOKEN "InvalidAuthenticationToken" "TIME_CONSTRAINT_FAILURE"
        "The token is not valid yet"
        "Synchronise the clocks, or raise the issuer's `clock_skew`.";
    ExpiryMissing "expiry_missing" 1011 UNAUTHORIZED TOKEN "InvalidAuthenticationToken" "TIME_CONSTRAINT_FAILURE"
        "The token has no expiry"
        "Issue tokens with an `exp` claim.";
    NotSelfIssued "not_self_issued" 1012 UNAUTHORIZED TOKEN "InvalidAuthenticationToken" "UNKNOWN"
        "A token issued by an e-mail address must have that address as its subject"
        "Set `sub` to the service account's own address.";
    AudienceNotAllowed "audience_not_allowed" 1013 UNAUTHORIZED TOKEN "InvalidAuthenticationTokenAudience" "Audience not allowed"
        "The token was issued for another audience"
        "Request the token for one of the route's `audiences`, spelt exactly.";
    TenantNotAllowed "tenant_not_allowed" 1014 UNAUTHORIZED TOKEN "InvalidAuthenticationTokenTenant" "Issuer not allowed"
        "The token is from a tenant that is not allowed here"
        "Sign in to the tenant that the challenge names, or add this one to `tenants` or `owners`.";
    TokenRevoked "token_revoked" 1015 UNAUTHORIZED TOKEN "InvalidAuthenticationToken" "Token revoked"
        "The token has been revoked"
        "Get a new token, or remove the entry from `revoked_file` or with `tenantgate revoke --undo`.";
    AuxiliaryMissing "auxiliary_missing" 1016 UNAUTHORIZED TOKEN "AuthenticationFailed" "Missing auxiliary credentials"
        "The request has too few auxiliary tokens"
        "Send at least `auxiliary.min` tokens in `x-ms-authorization-auxiliary`.";
    PrincipalMismatch "principal_mismatch" 1017 UNAUTHORIZED TOKEN "AuxiliaryTokensInvalidUserIdentity" "Principal mismatch"
        "An auxiliary token does not prove the same identity as the primary token"
        "Get every token as one user or application. For users, see `principal_claim`.";
    HmacInvalid "hmac_invalid" 1018 UNAUTHORIZED TOKEN "AuthenticationFailed" "Missing or invalid credentials"
        "The HMAC-SHA256 credential is not valid"
        "Check the credential id, secret and host, and the client's clock.";
    TokenInactive "token_inactive" 1019 UNAUTHORIZED TOKEN "InvalidAuthenticationToken" "Token inactive"
        "The issuer does not know the token as an active access token"
        "Get a new access token. Some issuers also need the gateway's `client_id` in its audience. If the reason is a missing audience and type, see `introspection.access_tokens_only`.";
    IntrospectionUnavailable "introspection_unavailable" 1020 SERVICE_UNAVAILABLE None "ServiceUnavailable" ""
        "The issuer could not be asked about the token"
        "Retry shortly. The `introspection failed` log line gives the cause.";
    ProofInvalid "proof_invalid" 1021 UNAUTHORIZED PROOF "InvalidAuthenticationToken" "Proof invalid"
        "The request does not prove that it holds the key of its token"
        "Send `Authorization: DPoP TOKEN` with a new proof for this method and URL, or connect with the token's certificate.";
    NonceRequired "nonce_required" 1022 UNAUTHORIZED NONCE "InvalidAuthenticationToken" "Nonce required"
        "The proof needs a nonce from this server"
        "Send a new proof whose `nonce` is the response's `DPoP-Nonce`.";
    StepUpRequired "step_up_required" 1023 UNAUTHORIZED STEP_UP "InvalidAuthenticationToken" "Step-up required"
        "The request needs a stronger or more recent sign-in"
        "Sign in again with the challenge's `acr_values` and `max_age`, or its `claims`.";
    ApiKeyInvalid "api_key_invalid" 1024 UNAUTHORIZED TOKEN "InvalidAuthenticationToken" "API key invalid"
        "The API key is unknown or has expired"
        "Send the whole key, or make a new one with `tenantgate key new`.";
    SignInFailed "sign_in_failed" 1025 UNAUTHORIZED None "AuthenticationFailed" "Missing or invalid credentials"
        "The sign-in could not be completed"
        "Open the page again. If it fails again, the log line has the issuer's error.";
    RequestMalformed "request_malformed" 2001 BAD_REQUEST REQUEST "InvalidRequest" ""
        "The request is malformed or ambiguous"
        "Send one Host, one primary credential, and a path without dot segments.";
    TooManyAuxiliaryTokens "too_many_auxiliary_tokens" 2002 BAD_REQUEST REQUEST "TooManyAuxiliaryTokens" ""
        "The request has too many auxiliary tokens"
        "Send at most `auxiliary.max` of them.";
    LinkedResourceInvalid "linked_resource_invalid" 2003 BAD_REQUEST REQUEST "LinkedInvalidPropertyId" ""
        "A linked resource id cannot be read"
        "Send uncompressed UTF-8 JSON whose ids are strings that match `linked.resource`.";
    PagingInvalid "paging_invalid" 2004 BAD_REQUEST None "InvalidPagingParameter" ""
        "The paging parameters are not valid"
        "Keep `$top` within 1000 and `$skip` within 500, and follow `@odata.nextLink` unchanged.";
    BodyTooLarge "body_too_large" 2005 PAYLOAD_TOO_LARGE None "RequestEntityTooLarge" ""
        "The body is too large to inspect"
        "Send less, or raise `limits.inspected_body`.";
    HeadersTooLarge "headers_too_large" 2006 REQUEST_HEADER_FIELDS_TOO_LARGE None "RequestHeaderFieldsTooLarge" ""
        "The request headers are too large"
        "Send fewer or smaller headers, or raise `limits.headers`.";
    RequestTimeout "request_timeout" 2007 REQUEST_TIMEOUT None "RequestTimeout" ""
        "The request body stopped arriving"
        "Send the body without long pauses, or raise `limits.idle_timeout`.";
    InsufficientScope "insufficient_scope" 3001 FORBIDDEN SCOPE "AuthorizationFailed" ""
        "The token lacks a required scope"
        "Request a token with every scope that the challenge names.";
    InsufficientAccess "insufficient_access" 3002 FORBIDDEN ACCESS "AuthorizationFailed" ""
        "The token lacks a required role or claim"
        "Grant the role or claim. If the token has the role in another claim, set the issuer's `roles_claim`.";
    LinkedTenantUnauthorized "linked_tenant_unauthorized" 3003 FORBIDDEN ACCESS "LinkedAuthorizationFailed" ""
        "The request names a resource in a tenant for which it has no token"
        "Add a token from that tenant to `x-ms-authorization-auxiliary`.";
    OriginNotAllowed "origin_not_allowed" 3004 FORBIDDEN None "CorsOriginNotAllowed" ""
        "The origin of the request is not allowed"
        "Add the origin to the route's `cors.origins`.";
    RateLimited "rate_limited" 3005 TOO_MANY_REQUESTS None "TooManyRequests" ""
        "The caller has used up a rate limit"
        "Wait for `Retry-After`, or raise the limit that the reason names.";
    TenantSuspended "tenant_suspended" 3006 FORBIDDEN None "TenantSuspended" ""
        "The tenant is suspended"
        "Ask the operator, who can remove `suspended` from the tenant's entry.";
    AddressNotAllowed "address_not_allowed" 3007 FORBIDDEN None "AddressNotAllowed" ""
        "The credential may not be used from this address"
        "Call from one of the tenant's `addresses`. Behind a proxy, list that in `listen.trusted_proxies`.";
    OwnerUnknown "owner_unknown" 4001 NOT_FOUND None "SubscriptionNotFound" ""
        "The resource was not found"
        "Check the id, or add it to `owners`.";
    RouteNotFound "route_not_found" 4002 NOT_FOUND None "NotFound" ""
        "No route matches the request"
        "Compare the host, path and method with `routes`.";
    UpstreamUnavailable "upstream_unavailable" 5001 BAD_GATEWAY None "BadGateway" ""
        "The backend could not be reached or broke off"
        "Check the backend and the upstream's `url`. The log line gives the cause.";
    Overloaded "overloaded" 5002 SERVICE_UNAVAILABLE None "ServerBusy" ""
        "The gateway is at one of its limits"
        "Retry shortly. Add replicas, or raise the limit that the reason names.";
    UpstreamTimeout "upstream_timeout" 5003 GATEWAY_TIMEOUT None "GatewayTimeout" ""
        "The backend did not answer in time"
        "Check the backend, or raise the upstream's `timeout`.";
    CredentialUnavailable "credential_unavailable" 5004 SERVICE_UNAVAILABLE None "ServiceUnavailable" ""
        "The gateway could not get a token from the issuer"
        "Retry shortly. The `token request failed` log line gives the cause.";
}

impl Code {
    pub(crate) fn name(self) -> &'static str {
        self.entry().name
    }

    pub(crate) fn because(self, reason: impl Into<Cow<'static, str>>) -> Refusal {
        Refusal(Box::new(Details {
            code: self,
            reason: reason.into(),
            cause: None,
            remedy: self.entry().remedy,
            position: None,
            client: None,
            tenant: None,
            witness: None,
            styled_reason: None,
            bearer_error: self.entry().bearer_error,
            parameters: Vec::new(),
            headers: Vec::new(),
            page_link: None,
        }))
    }
}

/// Which of a request's tokens is meant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum TokenPosition {
    Primary,
    /// The number is the token's position in the auxiliary header, counted from 1.
    Auxiliary(usize),
}

impl fmt::Display for TokenPosition {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Primary => formatter.write_str("primary"),
            Self::Auxiliary(number) => write!(formatter, "auxiliary {number}"),
        }
    }
}

/// Why a request is refused. The details are boxed, so that a `Result` stays small when a request is admitted.
#[derive(Clone, Debug)]
pub(crate) struct Refusal(Box<Details>);

#[derive(Clone, Debug)]
pub(crate) struct Details {
    pub(crate) code: Code,
    /// The reason is sent to the caller and logged. It never holds a token.
    pub(crate) reason: Cow<'static, str>,
    /// The cause is never sent to the caller, since it may name backends or config values.
    pub(crate) cause: Option<String>,
    /// The advice that `explain` prints. It is usually the code's own remedy.
    pub(crate) remedy: &'static str,
    pub(crate) position: Option<TokenPosition>,
    pub(crate) client: Option<String>,
    pub(crate) tenant: Option<String>,
    /// Who called, for the log alone.
    pub(crate) witness: Option<Box<Witness>>,
    /// Fixed wording that clients of one error style expect for this case.
    pub(crate) styled_reason: Option<&'static str>,
    /// The challenge's `error`, which is usually the code's own.
    pub(crate) bearer_error: Option<&'static str>,
    /// Further parameters of the `WWW-Authenticate` challenge, such as `acr_values`.
    pub(crate) parameters: Vec<(&'static str, String)>,
    pub(crate) headers: Vec<(HeaderName, HeaderValue)>,
    /// A person gets a page in place of JSON, with a link to this local address.
    pub(crate) page_link: Option<String>,
}

/// A request's caller, or what its token claims of one.
#[derive(Clone, Debug, Default)]
pub(crate) struct Witness {
    pub(crate) issuer: Option<String>,
    pub(crate) subject: Option<String>,
    pub(crate) client: Option<String>,
    pub(crate) tenant: Option<String>,
    pub(crate) token_id: Option<String>,
    pub(crate) key_id: Option<String>,
    /// It is `None` unless the credential has proved genuine.
    pub(crate) auxiliary_tenants: Option<Vec<String>>,
    pub(crate) claims: serde_json::Map<String, serde_json::Value>,
}

impl Refusal {
    pub(crate) fn witnessed(mut self, witness: Witness) -> Self {
        self.witness = Some(witness.into());
        self
    }

    pub(crate) fn of_token(mut self, position: TokenPosition) -> Self {
        self.position = Some(position);
        self
    }

    pub(crate) fn caused_by(mut self, cause: impl fmt::Display) -> Self {
        self.cause = Some(cause.to_string());
        self
    }

    pub(crate) fn on_a_page(mut self, link: &str) -> Self {
        self.page_link.get_or_insert_with(|| link.into());
        self
    }

    pub(crate) fn with_remedy(mut self, remedy: &'static str) -> Self {
        self.remedy = remedy;
        self
    }

    pub(crate) fn with_bearer_error(mut self, error: &'static str) -> Self {
        self.bearer_error = Some(error);
        self
    }

    pub(crate) fn with_styled_reason(mut self, reason: &'static str) -> Self {
        self.styled_reason = Some(reason);
        self
    }
}

impl From<Code> for Refusal {
    fn from(code: Code) -> Self {
        code.because(code.entry().summary)
    }
}

impl std::ops::Deref for Refusal {
    type Target = Details;

    fn deref(&self) -> &Details {
        &self.0
    }
}

impl std::ops::DerefMut for Refusal {
    fn deref_mut(&mut self) -> &mut Details {
        &mut self.0
    }
}

/// An error and its sources on one line, since the outermost rarely names the cause.
pub(crate) fn chain(error: &(dyn std::error::Error + 'static)) -> String {
    let causes = std::iter::successors(Some(error), |error| error.source());
    causes.map(ToString::to_string).collect::<Vec<_>>().join(": ")
}

#[cfg(test)]
#[path = "../tests/unit/error_catalogue.rs"]
mod tests;
