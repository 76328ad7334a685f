//! The folder that holds the demo's files.

use std::fs::{self, DirBuilder, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

/// The name of a file that marks a folder as an earlier demo's, so that its files may be replaced.
const MARKER: &str = ".tenantgate-demo";

pub(super) struct Folder(PathBuf);

impl Folder {
    pub(super) fn prepare(asked: Option<&Path>) -> io::Result<Self> {
        let path = asked.map_or_else(
            || Ok(std::env::temp_dir().join(format!("tenantgate-demo-{:06x}", fastrand::u32(..1 << 24)))),
            std::path::absolute,
        )?;
        let in_context =
            |error: io::Error| io::Error::other(format!("cannot use the folder {}: {error}", path.display()));
        DirBuilder::new()
            .mode(0o700)
            .recursive(asked.is_some())
            .create(&path)
            .map_err(in_context)?;
        if !path.join(MARKER).exists() && fs::read_dir(&path).map_err(in_context)?.next().is_some() {
            return Err(in_context(io::Error::other(
                "it holds other files; name a new or empty one",
            )));
        }
        let folder = Self(path.clone());
        folder.write(MARKER, "").map_err(in_context)?;
        Ok(folder)
    }

    pub(super) fn write(&self, name: &str, text: &str) -> io::Result<PathBuf> {
        let path = self.0.join(name);
        DirBuilder::new()
            .mode(0o700)
            .recursive(true)
            .create(path.parent().unwrap_or(&self.0))?;
        OpenOptions::new()
            .write(true)
            .create(true)
            .truncate(true)
            .mode(0o600)
            .open(&path)?
            .write_all(text.as_bytes())?;
        Ok(path)
    }

    pub(super) fn for_a_shell(&self) -> String {
        shell_word(&self.0)
    }
}

pub(super) fn shell_word(path: &Path) -> String {
    crate::text::shell_word(&path.to_string_lossy())
}
