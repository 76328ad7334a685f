//! Whose entries a file seems to hold though it cannot be parsed, so that those tenants do not count as absent.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use super::entry::Entry;
use crate::text::is_plain_id;

/// The tenants that the file had and those that its outermost keys name, or else the one that its own name does.
pub(super) fn likely_entries(path: &Arc<Path>, text: &str, had: &[Arc<Entry>]) -> Vec<Arc<Entry>> {
    let had = had.iter().filter_map(|entry| Some((&*entry.id, entry.line?)));
    let lines = text
        .lines()
        .zip(1..)
        .filter(|(line, _)| !line.trim_start().starts_with('#'));
    let written = if text.trim_start().starts_with('{') {
        keys_in_braces(lines)
    } else {
        keys_of_lines(lines)
    };
    let unquoted = written
        .into_iter()
        .map(|(key, line)| (key.trim().trim_matches(['"', '\'']), line));
    let named = had.chain(unquoted).filter(|(id, _)| is_plain_id(id));
    let mut ids: BTreeMap<_, _> = named.map(|(id, line)| (id, Some(line))).collect();
    if ids.is_empty() {
        ids.extend(path.file_stem().and_then(|stem| Some((stem.to_str()?, None))));
    }
    ids.into_iter()
        .map(|(id, line)| Entry::unread(id, path, line).into())
        .collect()
}

fn keys_of_lines<'a>(lines: impl Iterator<Item = (&'a str, u64)>) -> Vec<(&'a str, u64)> {
    let key = |line: &'a str| {
        line.split_once(": ")
            .map_or(line.trim_end().strip_suffix(':'), |(key, _)| Some(key))
    };
    let mut keys: Vec<_> = lines.filter_map(|(line, number)| Some((key(line)?, number))).collect();
    let indent = |key: &str| key.len() - key.trim_start().len();
    let outermost = keys.iter().map(|(key, _)| indent(key)).min();
    keys.retain(|(key, _)| Some(indent(key)) == outermost);
    keys
}

fn keys_in_braces<'a>(lines: impl Iterator<Item = (&'a str, u64)>) -> Vec<(&'a str, u64)> {
    let (mut depth, mut keys) = (0_usize, Vec::new());
    for (line, number) in lines {
        for piece in line.split_inclusive(['{', '}', '[', ']', ',']) {
            let key = piece.rsplit_once(':').filter(|_| depth == 1);
            keys.extend(key.map(|(key, _)| (key, number)));
            depth += usize::from(piece.ends_with(['{', '[']));
            depth = depth.saturating_sub(usize::from(piece.ends_with(['}', ']'])));
        }
    }
    keys
}
