//! A place in one of the config's files.

use std::path::{Path, PathBuf};
use std::rc::Rc;

use super::fault::Fault;
use super::outline::Outline;
use crate::written::Written;

/// A YAML file, and the keys and list indices that lead to a place in it.
#[derive(Clone)]
pub(crate) struct At {
    file: Rc<(PathBuf, Outline)>,
    steps: Vec<String>,
}

impl At {
    pub(crate) fn top_of(path: &Path, outline: Outline) -> Self {
        Self {
            file: Rc::new((path.into(), outline)),
            steps: Vec::new(),
        }
    }

    pub(crate) fn path(&self) -> &Path {
        &self.file.0
    }

    pub(crate) fn key(&self) -> &str {
        self.steps.last().map_or("", String::as_str)
    }

    /// The keys of the mapping that stands here.
    pub(crate) fn keys(&self) -> impl Iterator<Item = &str> {
        self.file.1.find(&self.steps).0.keys()
    }

    pub(crate) fn written(&self) -> Written {
        Written {
            value: self.file.1.find(&self.steps).0.to_json(&mut None),
            folder: self.resolve(""),
        }
    }

    pub(crate) fn join(&self, step: impl ToString) -> Self {
        let mut place = self.clone();
        place.steps.push(step.to_string());
        place
    }

    pub(crate) fn fault(&self, cause: impl Into<String>, remedy: impl Into<String>) -> Fault {
        Fault::new(self.path(), self.file.1.line(&self.steps), cause, remedy)
    }

    /// A relative name starts from the folder of the file that holds it.
    pub(crate) fn resolve(&self, name: &str) -> PathBuf {
        self.path().parent().unwrap_or(Path::new("")).join(name)
    }
}
