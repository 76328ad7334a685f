//! What an OpenAPI document says: its base path, its operations, and the security of each.

use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::rc::Rc;

use super::references::{Files, Members, Value};
use super::remarks::Remarks;
use crate::config::compile::loader::Loader;
use crate::config::read::fault::Fault;
use crate::config::read::place::At;
use crate::config::read::tree::{METHODS, Node};
use crate::text::{fits_a_challenge, quote};

const MOST_OPERATIONS: usize = 10_000;
/// This bounds a path, an `operationId` and the name of a scheme, which are copied for each operation.
const LONGEST_NAME: usize = 1_000;
const MOST_FAULTS: usize = 10;
const OTHER_KEYS_OF_A_PATH: [&str; 4] = ["summary", "description", "parameters", "servers"];

pub(super) struct Document {
    /// It is `None` if the first server's URL does not show where its path begins.
    pub(super) base_path: Option<String>,
    pub(super) operations: Vec<Operation>,
}

pub(super) struct Operation {
    pub(super) method: String,
    pub(super) path: String,
    pub(super) id: Option<String>,
    /// A caller must meet one of these. It is `None` where the document says nothing.
    pub(super) security: Option<Rc<[Requirement]>>,
}

/// A caller needs all of these schemes, each with its scopes.
pub(super) type Requirement = Vec<(Rc<Scheme>, Vec<String>)>;

pub(super) struct Scheme {
    pub(super) name: String,
    pub(super) kind: SchemeKind,
    /// Cloud Endpoints names a scheme's issuer and audiences in `x-google-issuer` and `x-google-audiences`.
    pub(super) iss: Option<String>,
    pub(super) audiences: Vec<String>,
}

pub(super) enum SchemeKind {
    OAuth,
    Bearer,
    /// `place` is `header`, `query` or `cookie`.
    ApiKey {
        place: String,
        name: String,
    },
    Other,
}

impl std::fmt::Display for Operation {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{} {}", self.method, self.path)?;
        self.id.iter().try_for_each(|id| write!(formatter, " ({id})"))
    }
}

struct Reader<'l, 'a> {
    files: Files<'l, 'a>,
    remarks: &'l mut Remarks,
    base_path: Option<String>,
    declared: Members,
    schemes: HashMap<String, Rc<Scheme>>,
}

pub(super) fn read(loader: &mut Loader<'_>, at: &At, path: &Path, remarks: &mut Remarks) -> Option<Document> {
    let (files, top) = Files::open(loader, at, path)?;
    let mut reader = Reader {
        files,
        remarks,
        base_path: base_path(&top.node),
        declared: Members::default(),
        schemes: HashMap::new(),
    };
    let mut faults = Vec::new();
    let operations = reader.operations(&top, &mut faults).map_err(|cause| faults.push(cause));
    let remedy = "correct the document, or bundle it into one file of OpenAPI 2.0 to 3.1";
    let placed = faults.iter().map(|cause| Fault::new(path, None, cause, remedy));
    reader.files.loader.faults.extend(placed);
    Some(Document {
        base_path: reader.base_path,
        operations: operations.ok().filter(|_| faults.is_empty())?,
    })
}

impl Reader<'_, '_> {
    /// A fault in one path goes into `faults`, and one in the whole document is returned.
    fn operations(&mut self, top: &Value, faults: &mut Vec<String>) -> Result<Vec<Operation>, String> {
        let version = top.node.text("openapi").or(top.node.text("swagger"));
        let version = version.ok_or("this is not an OpenAPI document: it has neither `openapi` nor `swagger`")?;
        if !matches!(
            Vec::from_iter(version.split('.'))[..],
            ["2" | "3"] | ["2", "0"] | ["3", "0" | "1", ..]
        ) {
            return Err(format!("this is OpenAPI {version}, and only 2.0 to 3.1 are read"));
        }
        let components = self.section(top.get("components"), "components")?;
        let declared = components
            .get("securitySchemes")
            .cloned()
            .or(top.get("securityDefinitions"));
        self.declared = self.section(declared, "securitySchemes")?;
        let usual = top.get("security");
        for key in self
            .section(Some(top.clone()), "the document")?
            .keys()
            .filter(|key| is_misspelt_security(key))
        {
            self.remarks.add(
                format!("`{key}` is not read as `security`"),
                "correct its spelling",
                &"the top of the document",
            );
        }
        let mut operations = Vec::new();
        for section in ["paths", "x-ms-paths"] {
            for (path, item) in self.section(top.get(section), section)? {
                if !path.starts_with("x-") {
                    faults.extend(self.read_path(&path, &item, usual.as_ref(), &mut operations).err());
                }
                if operations.len() > MOST_OPERATIONS || self.files.is_exhausted() {
                    faults.clear();
                    return Err(format!(
                        "the document is too large: it has over {MOST_OPERATIONS} operations, or expands to too much"
                    ));
                }
                if faults.len() >= MOST_FAULTS {
                    return Ok(operations);
                }
            }
        }
        if operations.is_empty() && faults.is_empty() {
            return Err("the document has no operation in `paths`".into());
        }
        Ok(operations)
    }

    fn section(&mut self, value: Option<Value>, name: &str) -> Result<Members, String> {
        match value.filter(|own| !matches!(*own.node, Node::Null)) {
            Some(value) => self.files.members(&value).map_err(|fault| format!("`{name}` {fault}")),
            None => Ok(Members::default()),
        }
    }

    fn read_path(
        &mut self,
        path: &str,
        item: &Value,
        usual: Option<&Value>,
        found: &mut Vec<Operation>,
    ) -> Result<(), String> {
        if path.len() > LONGEST_NAME {
            return Err(format!("the path {} is longer than {LONGEST_NAME} bytes", quote(path)));
        }
        let item = self.section(Some(item.clone()), path)?;
        for (key, value) in &item {
            let mut operation = Operation {
                method: key.to_ascii_uppercase(),
                path: path.into(),
                id: None,
                security: None,
            };
            if key == "security" {
                return Err(format!(
                    "`security` stands beside the operations of {path}, where OpenAPI ignores it"
                ));
            }
            if !METHODS.contains(&key.as_str()) {
                let is_an_extension = key.starts_with("x-") && !key.ends_with("any-method");
                if !is_an_extension && !OTHER_KEYS_OF_A_PATH.contains(&key.as_str()) {
                    let cause = format!("`{key}` is not a method of OpenAPI 3.1, so it gets no route");
                    self.remarks
                        .add(cause, "give it a route of its own, before this one", &operation);
                }
                continue;
            }
            let members = self
                .files
                .members(value)
                .map_err(|fault| format!("the operation {operation} {fault}"))?;
            let id = members.get("operationId").and_then(|id| id.node.as_text());
            operation.id = id.filter(|id| id.len() <= LONGEST_NAME).map(Into::into);
            self.remark_on_keys(&operation, &members, item.get("servers"));
            let security = members
                .get("security")
                .or(usual)
                .map(|own| self.security(own))
                .transpose();
            operation.security = security.map_err(|fault| format!("the `security` of {operation} {fault}"))?;
            self.remark_on_generators(&operation);
            found.push(operation);
        }
        Ok(())
    }

    fn remark_on_keys(&mut self, operation: &Operation, members: &Members, servers: Option<&Value>) {
        for key in members.keys().filter(|key| is_misspelt_security(key)) {
            self.remarks.add(
                format!("`{key}` is not read as `security`"),
                "correct its spelling",
                operation,
            );
        }
        let own = members.get("servers").or(servers).and_then(|own| own.node.get("0"));
        if let Some(own) = own
            .and_then(|own| server_path(own))
            .filter(|own| Some(own) != self.base_path.as_ref())
        {
            let cause = format!(
                "a `servers` with the path {own} is ignored, since all operations lie below the route's `path`"
            );
            self.remarks.add(cause, "give that path a route of its own", operation);
        }
    }

    /// Some documents mean other than they say, by the habits of whatever wrote them.
    fn remark_on_generators(&mut self, operation: &Operation) {
        let Operation {
            method,
            path,
            id,
            security,
        } = operation;
        // FastAPI ends each operationId with the path and the method.
        let ending = || {
            format!(
                "{}_{}",
                path.replace(|letter: char| !letter.is_alphanumeric(), "_"),
                method.to_lowercase()
            )
        };
        let mut names = HashSet::new();
        let mut schemes = security.iter().flat_map(|own| own.iter().flatten());
        if id.as_ref().is_some_and(|id| id.ends_with(&ending()))
            && !schemes.all(|(scheme, _)| names.insert(&scheme.name))
        {
            let cause =
                "FastAPI writes two dependencies on one scheme as alternatives, so either one's scopes are enough for";
            self.remarks.add(
                cause,
                "name all of the scopes in one Security(), or upgrade FastAPI",
                operation,
            );
        }
        if matches!(Vec::from_iter(path.splitn(4, '/'))[..], ["", first, "providers", _] if first.starts_with('{')) {
            let cause = "an ARM scope has several segments, but a parameter takes only one, at";
            self.remarks
                .add(cause, "give each kind of scope an earlier route of its own", operation);
        }
    }

    fn security(&mut self, value: &Value) -> Result<Rc<[Requirement]>, String> {
        let mut requirements = Vec::new();
        for item in self.files.items(value)? {
            let mut requirement = Requirement::new();
            for (name, scopes) in self
                .files
                .members(&item)
                .map_err(|fault| format!("has an item that {fault}"))?
            {
                let scopes = self
                    .files
                    .items(&scopes)
                    .map_err(|fault| format!("has `{name}`, whose value {fault}"))?;
                let scope = |own: &Value| {
                    Some(
                        own.node
                            .as_text()
                            .filter(|own| !own.is_empty() && fits_a_challenge(own))?
                            .to_owned(),
                    )
                };
                let scopes = scopes.iter().map(scope).collect::<Option<_>>();
                requirement.push((
                    self.scheme(&name)?,
                    scopes.ok_or(format!("gives `{name}` a value that is not one scope"))?,
                ));
            }
            requirements.push(requirement);
        }
        Ok(requirements.into())
    }

    fn scheme(&mut self, name: &str) -> Result<Rc<Scheme>, String> {
        if let Some(known) = self.schemes.get(name) {
            return Ok(Rc::clone(known));
        }
        let declared = self
            .declared
            .get(name)
            .ok_or(format!("names `{name}`, which is not a scheme of the document"))?;
        let members = self
            .files
            .members(declared)
            .map_err(|fault| format!("names `{name}`, which {fault}"))?;
        if let Some((key, _)) = members.iter().find(|(_, own)| matches!(*own.node, Node::Repeated)) {
            return Err(format!("names `{name}`, which has `{key}` twice"));
        }
        let text = |key: &str| {
            members
                .get(key)
                .and_then(|own| own.node.as_text())
                .unwrap_or_default()
                .trim()
        };
        let audiences = text("x-google-audiences").split(',').map(str::trim);
        let scheme = Rc::new(Scheme {
            name: name.into(),
            kind: match text("type") {
                "oauth2" | "openIdConnect" => SchemeKind::OAuth,
                "http" if text("scheme").eq_ignore_ascii_case("bearer") => SchemeKind::Bearer,
                "apiKey" => SchemeKind::ApiKey {
                    place: text("in").into(),
                    name: text("name").into(),
                },
                _ => SchemeKind::Other,
            },
            iss: Some(text("x-google-issuer").to_owned()).filter(|own| !own.is_empty()),
            audiences: audiences.filter(|own| !own.is_empty()).map(Into::into).collect(),
        });
        self.schemes.insert(name.into(), Rc::clone(&scheme));
        Ok(scheme)
    }
}

fn is_misspelt_security(key: &str) -> bool {
    let is_near = key.len() < 12 && strsim::damerau_levenshtein(&key.to_lowercase(), "security") <= 2;
    is_near && key != "security" && !key.starts_with("x-")
}

fn base_path(top: &Node) -> Option<String> {
    match (top.text("basePath"), top.get("servers").and_then(|own| own.get("0"))) {
        (Some(path), _) => Some(format!("/{}", path.trim_matches('/'))),
        (None, Some(server)) => server_path(server),
        (None, None) => Some("/".into()),
    }
}

fn server_path(server: &Node) -> Option<String> {
    let mut pieces = server.text("url")?.split('{');
    let mut url = pieces.next()?.to_owned();
    for piece in pieces.take(32) {
        let (name, rest) = piece.split_once('}')?;
        url.extend([server.get("variables")?.get(name)?.text("default")?, rest]);
    }
    let path = match url.split_once("://").map(|(_, rest)| rest).or(url.strip_prefix("//")) {
        Some(rest) => rest.split_once('/').map_or("", |(_, path)| path),
        None => Some(url.trim_start_matches('.')).filter(|path| path.is_empty() || path.starts_with('/'))?,
    };
    Some(format!("/{}", path.trim_matches('/')))
}
