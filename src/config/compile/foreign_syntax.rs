//! Other gateways' wildcards, patterns and placeholders, which are plain text here and so match nothing.

/// IANA's registry of methods, and the two that caches add.
const METHODS: &str = "GET HEAD POST PUT PATCH DELETE OPTIONS TRACE CONNECT QUERY ACL BASELINE-CONTROL BIND CHECKIN \
    CHECKOUT COPY LABEL LINK LOCK MERGE MKACTIVITY MKCALENDAR MKCOL MKREDIRECTREF MKWORKSPACE MOVE ORDERPATCH PRI PROPFIND \
    PROPPATCH REBIND REPORT SEARCH UNBIND UNCHECKOUT UNLINK UNLOCK UPDATE UPDATEREDIRECTREF VERSION-CONTROL PURGE BAN";
const BELOW: &str = "leave it out: a path already matches all below it";

/// A text that is valid, but unlikely to mean what its author meant.
pub(in crate::config) struct Doubt {
    pub(in crate::config) text: String,
    pub(in crate::config) fault: &'static str,
    pub(in crate::config) remedy: String,
}

impl Doubt {
    fn new(text: &str, (fault, remedy): (&'static str, impl Into<String>)) -> Self {
        Self {
            text: text.into(),
            fault,
            remedy: remedy.into(),
        }
    }
}

/// Finds foreign syntax in a route's `path` or `rewrite`, or in `linked.resource`.
pub(super) fn of_path(path: &str) -> Option<Doubt> {
    if path.contains(",/") || path.contains(" /") {
        return Some(Doubt::new(
            path,
            ("is one path, not several", "give each path a route of its own"),
        ));
    }
    let mut segments = path.split('/');
    segments.find_map(|segment| Some(Doubt::new(segment, of_segment(segment)?)))
}

fn of_segment(segment: &str) -> Option<(&'static str, String)> {
    let is_in_a_name = |letter: char| letter.is_alphanumeric() || matches!(letter, '_' | '-');
    let first_name = |text: &str| {
        text.split(|letter| !is_in_a_name(letter))
            .find(|word| !word.is_empty())
            .unwrap_or("name")
            .to_owned()
    };
    let as_capture = |text: &str| {
        (
            "is plain text here, not a capture",
            format!("write {{{}}}", first_name(text)),
        )
    };
    let within = |open: &str, close: &str| Some(segment.split_once(open)?.1.rsplit_once(close)?.0);

    if let Some(name) = segment.strip_prefix(':').filter(|name| !name.is_empty()) {
        return Some(as_capture(name));
    }
    let (mut text, mut rest) = (String::new(), segment);
    while let Some((before, (name, after))) = rest
        .split_once('{')
        .and_then(|(own, rest)| Some((own, rest.split_once('}')?)))
    {
        if before.ends_with('$') {
            return Some((
                "has a $, which is plain text here",
                format!("write {{{}}}", first_name(name)),
            ));
        }
        let takes_many = name.starts_with('*')
            || ["**", ":path", "+", "...", ":.*", ":*"]
                .iter()
                .any(|end| name.ends_with(end));
        if takes_many && !name.ends_with("]+") {
            return Some(("captures one segment here, under that whole name", BELOW.into()));
        }
        if !name.chars().all(|letter| is_in_a_name(letter) || letter == '.') {
            let remedy = format!("write {{{}}}, and test its value in `allow_if`", first_name(name));
            return Some((
                "is a capture of that whole name here, with no pattern, type or default",
                remedy,
            ));
        }
        // A count after a set of letters, as in [0-9]{4}, is another gateway's pattern.
        text.extend([before, if before.ends_with(']') { "+" } else { "" }]);
        rest = after;
    }
    text.push_str(rest);
    let is_a_group = within("(", ")").is_some_and(|inner| inner.contains(['|', '+', '[']));
    let is_a_pattern =
        is_a_group || text.contains(['^', '|']) || text.ends_with('$') || text.contains(".+") || text.contains("]+");
    let is_a_reference = text
        .split('$')
        .skip(1)
        .any(|rest| rest.starts_with(|letter: char| letter.is_ascii_digit()));
    if is_a_pattern {
        let remedy = "write {name} for any one segment, and a route for each alternative; exact: true ends a path";
        Some(("is plain text here, not a pattern", remedy.into()))
    } else if is_a_reference {
        Some((
            "is plain text here, not a capture",
            "name the capture in `path`, and write {name}".into(),
        ))
    } else if text.contains("...") || text == "+" || within("<path:", ">").is_some() {
        Some(("is plain text here, not a wildcard", BELOW.into()))
    } else {
        let name = within("<", ">").and_then(|name| name.rsplit(':').next());
        name.or(within("[", "]")).or(within("%7B", "%7D")).map(as_capture)
    }
}

/// Finds foreign syntax in a value that a claim must equal, such as an audience or a role.
pub(super) fn of_value(value: &str) -> Option<Doubt> {
    let is_a_pattern =
        value.starts_with(['^', '~']) || value.ends_with('$') || value.contains(".+") || value.contains("\\.");
    let is_a_variable = value.contains("${") || value.contains("{{") || value.contains("$(") || value.starts_with('$');
    let capture = value.replace("{host}", "");
    let capture = capture.split_once('{').and_then(|(_, rest)| rest.split_once('}'));
    // A GUID may stand in braces, and a directory's names hold commas.
    let is_a_capture = capture.is_some_and(|(name, _)| {
        !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphabetic() || byte == b'_')
    });
    let (fault, remedy) = if value.contains('*') {
        (
            "has a *, which is a plain character here, so only a token with that very text passes",
            "list each value, or test it in `allow_if` with endsWith(), startsWith() or matches()",
        )
    } else if is_a_variable {
        (
            "is plain text here, since a config has no variables",
            "write the value itself",
        )
    } else if is_a_pattern {
        (
            "is plain text here, not a pattern",
            "list each value, or test it in `allow_if` with matches()",
        )
    } else if is_a_capture {
        (
            "is plain text here, not a capture",
            "compare it in `allow_if`, as in: claims.org == path.org",
        )
    } else if value.starts_with('!') {
        ("is plain text here, not a negation", "write the negation in `allow_if`")
    } else if value.contains(',') && !value.contains('=') {
        ("is one value, not several", "write a list, such as [a, b]")
    } else {
        return None;
    };
    Some(Doubt::new(value, (fault, remedy)))
}

/// A protected route with a method that no request has protects nothing.
pub(in crate::config) fn of_method(method: &str) -> Option<Doubt> {
    let is_close = |known: &&str| strsim::damerau_levenshtein(known, method) == 1;
    let remedy = match METHODS.split(' ').find(is_close) {
        _ if METHODS.split(' ').any(|known| known == method) => return None,
        _ if matches!(method, "ANY" | "ALL") => "leave `methods` out to match all".into(),
        Some(known) => format!("did you mean `{known}`?"),
        None => "write a list such as [GET, PUT], unless your clients do send this".into(),
    };
    Some(Doubt::new(
        method,
        ("is no registered method, and matches only itself", remedy),
    ))
}

pub(super) fn of_host(host: &str) -> Option<Doubt> {
    let doubt = (
        "is a host of that very name here, not any host",
        "leave `hosts` out to match any",
    );
    matches!(host, "_" | "default" | "default_server" | "_default_").then(|| Doubt::new(host, doubt))
}

/// A place in `linked` that no request has is never checked. `key` is `body`, `query` or `headers`.
pub(super) fn of_linked_place(key: &str, name: &str) -> Option<Doubt> {
    let remedy = if key == "body" && name.contains('/') {
        "join names with dots, and write [*] for each item of a list: properties.interfaces[*].id"
    } else if name.contains(['^', '|', '{', '=']) || (key != "body" && name.contains('*')) {
        "list each name, or set anywhere: true"
    } else {
        return None;
    };
    Some(Doubt::new(
        name,
        ("is one plain name here, so no other place is checked", remedy),
    ))
}

/// A claim's name in JSONPath or CEL finds no claim.
pub(super) fn of_claim_name(name: &str) -> Option<Doubt> {
    let doubt = (
        "is one plain name here",
        "join nested names with dots, as in realm_access.roles",
    );
    (name.starts_with("$.") || name.starts_with("claims.") || name.contains(['*', '[']))
        .then(|| Doubt::new(name, doubt))
}

/// Whether a config can have this text under this key without a warning.
pub(crate) fn is_plain_text(key: &str, text: &str) -> bool {
    match key {
        "iss" | "discovery" | "jwks_uri" | "allow_if" => true,
        "roles_claim" => of_claim_name(text).is_none(),
        _ => of_value(text).is_none(),
    }
}
