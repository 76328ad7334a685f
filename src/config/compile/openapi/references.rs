//! Follows `$ref` within a document, and to files beside it. Nothing is fetched.

use std::collections::HashMap;
use std::path::{Component, Path, PathBuf};
use std::rc::Rc;

use indexmap::IndexMap;
use percent_encoding::percent_decode_str;

use crate::config::compile::loader::Loader;
use crate::config::read::place::At;
use crate::config::read::tree::Node;

/// The bytes of all the files of one document.
const LARGEST_DOCUMENT: u64 = 16 << 20;
const MOST_FILES: usize = 2_000;
const MOST_WORK: usize = 1_000_000;
const BYTES_IN_A_PIECE: usize = 32;
const LONGEST_CHAIN: usize = 16;

/// A value, and the file from which its references start.
#[derive(Clone)]
pub(super) struct Value {
    pub(super) node: Rc<Node>,
    file: Rc<Path>,
}

pub(super) type Members = IndexMap<String, Value, foldhash::fast::RandomState>;

pub(super) struct Files<'l, 'a> {
    pub(super) loader: &'l mut Loader<'a>,
    at: &'l At,
    /// The folder of the document's main file.
    folder: PathBuf,
    read: HashMap<PathBuf, Option<Value>>,
    bytes: u64,
    /// The work so far, in values and in pieces of their text. References can make it far larger than the files.
    work: usize,
}

impl Value {
    pub(super) fn get(&self, key: &str) -> Option<Self> {
        Some(self.child(self.node.get(key)?))
    }

    fn child(&self, node: &Rc<Node>) -> Self {
        Self {
            node: Rc::clone(node),
            file: Rc::clone(&self.file),
        }
    }
}

impl<'l, 'a> Files<'l, 'a> {
    /// Returns the top of the main file too.
    pub(super) fn open(loader: &'l mut Loader<'a>, at: &'l At, path: &Path) -> Option<(Self, Value)> {
        let mut files = Self {
            loader,
            at,
            folder: path.parent()?.into(),
            read: HashMap::new(),
            bytes: 0,
            work: 0,
        };
        let top = files.file(path)?;
        Some((files, top))
    }

    fn file(&mut self, path: &Path) -> Option<Value> {
        if let Some(known) = self.read.get(path) {
            return known.clone();
        }
        let top = self
            .loader
            .read_whole(self.at, path, LARGEST_DOCUMENT)
            .and_then(|document| {
                self.bytes += document.text.len() as u64;
                let node = self.loader.accept(Node::parse(path, &document.text))?;
                Some(Value {
                    node,
                    file: path.into(),
                })
            });
        self.read.insert(path.into(), top.clone());
        top
    }

    /// The members of a mapping, with those of the mappings that its `$ref` leads to. An error completes "it …".
    pub(super) fn members(&mut self, value: &Value) -> Result<Members, String> {
        let mut members = Members::default();
        for value in self.chain(value)? {
            let Node::Map(own) = &*value.node else {
                return Err(not_a("mapping", &value.node));
            };
            self.charge(own.iter().map(|(key, node)| (key.len(), node)))?;
            for (key, node) in own.iter().filter(|(key, _)| *key != "$ref") {
                let is_only_words =
                    ["summary", "description", "tags", "parameters"].contains(&key.as_str()) || key.starts_with("x-");
                if members.contains_key(key) && !is_only_words {
                    return Err(format!("has `{key}` both beside its $ref and behind it"));
                }
                members.entry(key.clone()).or_insert_with(|| value.child(node));
            }
        }
        Ok(members)
    }

    pub(super) fn items(&mut self, value: &Value) -> Result<Vec<Value>, String> {
        let value = self.chain(value)?.pop().ok_or("is empty")?;
        match &*value.node {
            Node::List(items) => {
                self.charge(items.iter().map(|node| (0, node)))?;
                Ok(items.iter().map(|node| value.child(node)).collect())
            }
            other => Err(not_a("list", other)),
        }
    }

    pub(super) fn is_exhausted(&self) -> bool {
        self.work > MOST_WORK
    }

    /// A member comes with the length of its key. An item has none, and costs by its own text.
    fn charge<'n>(&mut self, values: impl Iterator<Item = (usize, &'n Rc<Node>)>) -> Result<(), String> {
        let cost = |(key, node): (usize, &Rc<Node>)| {
            1 + if key == 0 {
                node.as_text().map_or(0, str::len)
            } else {
                key
            } / BYTES_IN_A_PIECE
        };
        self.work += values.map(cost).sum::<usize>();
        if self.is_exhausted() {
            Err("is too large".into())
        } else {
            Ok(())
        }
    }

    /// The value, and each one that its references lead to.
    fn chain(&mut self, value: &Value) -> Result<Vec<Value>, String> {
        let mut chain = vec![value.clone()];
        while let Some((from, reference)) = chain.last().and_then(|last| Some((last, last.node.get("$ref")?))) {
            let reference = reference.as_text().ok_or("has a $ref that is not one string")?;
            let next = self
                .follow(from, reference)
                .map_err(|fault| format!("has the $ref `{reference}`, which {fault}"))?;
            if chain.len() > LONGEST_CHAIN || chain.iter().any(|own| Rc::ptr_eq(&own.node, &next.node)) {
                return Err(format!(
                    "has the $ref `{reference}`, which is part of a cycle or of too long a chain"
                ));
            }
            chain.push(next);
        }
        Ok(chain)
    }

    fn follow(&mut self, from: &Value, reference: &str) -> Result<Value, &'static str> {
        let (name, pointer) = reference.split_once('#').unwrap_or((reference, ""));
        let path = match name {
            "" => from.file.to_path_buf(),
            _ => self.beside(&from.file, &percent_decode_str(name).decode_utf8_lossy())?,
        };
        if !self.read.contains_key(&path) && (self.read.len() >= MOST_FILES || self.bytes > LARGEST_DOCUMENT) {
            return Err("makes the document too large: it has over 2,000 files or 16 MiB");
        }
        let top = self.file(&path).ok_or("names a file that cannot be read")?;
        let pointer = percent_decode_str(pointer).decode_utf8_lossy();
        let mut steps = pointer.split('/');
        let top = Some(top).filter(|_| steps.next() == Some(""));
        let step = |value: Value, step: &str| value.get(&step.replace("~1", "/").replace("~0", "~"));
        top.and_then(|top| steps.try_fold(top, step)).ok_or("leads to nothing")
    }

    fn beside(&self, file: &Path, name: &str) -> Result<PathBuf, &'static str> {
        const OUTSIDE: &str = "lies outside the document's folder";
        if name.starts_with("//") || name.split('/').next().is_some_and(|first| first.contains(':')) {
            return Err("is a URL, and nothing is fetched");
        }
        let own = file.parent().and_then(|own| own.strip_prefix(&self.folder).ok());
        let mut below = own.ok_or(OUTSIDE)?.to_owned();
        for step in Path::new(name).components() {
            match step {
                Component::Normal(step) => below.push(step),
                Component::CurDir => {}
                Component::ParentDir if below.pop() => {}
                _ => return Err(OUTSIDE),
            }
        }
        let path = self.folder.join(below);
        match (path.canonicalize(), self.folder.join(".").canonicalize()) {
            (Ok(target), Ok(folder)) if !target.starts_with(&folder) => Err(OUTSIDE),
            _ => Ok(path),
        }
    }
}

fn not_a(kind: &str, found: &Node) -> String {
    match found {
        Node::Repeated => "is written twice".into(),
        _ => format!("is not a {kind}"),
    }
}
