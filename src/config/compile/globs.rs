//! The files that a name with wildcards stands for. Each folder that is listed is watched, so a new file loads.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use glob::{MatchOptions, Pattern};

use super::loader::Loader;
use crate::config::read::place::At;
use crate::config::read::source::{Part, SeenFile, Stamp};
use crate::text::sha256;

const MOST_FILES: usize = 2_000;

/// Returns the paths in the order of their names. A name with no wildcard is returned even if no file has it.
pub(super) fn files(loader: &mut Loader<'_>, at: &At, pattern: &str) -> Vec<PathBuf> {
    let (mut paths, mut is_a_glob) = (vec![at.resolve("")], false);
    let mut steps = Path::new(pattern).iter().filter(|step| *step != ".").peekable();
    while let Some(step) = steps.next() {
        let text = step.to_string_lossy();
        if text.contains(['*', '?', '[']) {
            let Some(wildcard) = Pattern::new(&text).ok().filter(|_| !text.contains("**")) else {
                let remedy = "use *, ? and [...] within one name, as in teams/*.yaml or teams/*/routes.yaml";
                return loader
                    .fail(at, format!("`{text}` is not a glob"), remedy)
                    .unwrap_or_default();
            };
            paths = paths
                .iter()
                .filter_map(|folder| list(loader, at, folder, &wildcard))
                .flatten()
                .collect();
            paths.retain(|path| steps.peek().is_none() || path.is_dir());
            is_a_glob = true;
        } else {
            paths.iter_mut().for_each(|path| path.push(step));
            let is_absent = |path: &mut PathBuf| {
                path.symlink_metadata()
                    .is_err_and(|own| own.kind() == std::io::ErrorKind::NotFound)
            };
            let absent = paths.extract_if(.., |path| is_a_glob && is_absent(path));
            loader
                .files
                .extend(absent.map(|path| SeenFile::missing(path, Part::Config)));
        }
        if paths.len() > MOST_FILES {
            let cause = format!("`{pattern}` matches over {MOST_FILES} files");
            return loader.fail(at, cause, "merge some of them").unwrap_or_default();
        }
    }
    if paths.is_empty() {
        let remedy = "check the glob, which starts from the config's folder";
        loader.warn(
            at,
            format!("`{pattern}` matches no file, so later routes get these requests"),
            remedy,
        );
    }
    paths
}

fn list(loader: &mut Loader<'_>, at: &At, folder: &Path, wildcard: &Pattern) -> Option<Vec<PathBuf>> {
    // Editors and Kubernetes keep files of their own under names that begin with a dot.
    let options = MatchOptions {
        require_literal_leading_dot: true,
        ..MatchOptions::new()
    };
    let path = folder.join(".");
    let stamp = Stamp::of(&path);
    let names = path.read_dir().and_then(|entries| {
        let mut names: Vec<_> = entries
            .map(|entry| Ok(entry?.file_name()))
            .collect::<std::io::Result<_>>()?;
        names.retain(|name| wildcard.matches_with(&name.to_string_lossy(), options));
        names.sort_unstable();
        Ok(names)
    });
    loader.files.push(SeenFile {
        stamp,
        digest: names
            .as_ref()
            .ok()
            .map(|names| sha256(names.join("/".as_ref()).as_bytes())),
        ..SeenFile::missing(path, Part::Config)
    });
    match names {
        Ok(names) => Some(names.iter().map(|name| folder.join(name)).collect()),
        Err(error) => {
            let cause = format!("cannot read the folder {}: {error}", folder.display());
            loader.fail(at, cause, "check the path, which starts from the config's folder")
        }
    }
}
