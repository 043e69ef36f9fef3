//! The names of the files that dgp writes into a folder.
//!
//! One file always has the same name, so that writing again replaces it in one step. Each of several names its write
//! and their number, so that a listing alone shows whether all are there.

use std::collections::BTreeMap;

use object_store::ObjectMeta;

use crate::storage::Location;
use crate::{Error, Result};

const STEM: &str = "part-dgp";

/// The names for the `count` files of one write. `ending` is such as `csv.gz`.
pub(super) fn new_names(count: usize, ending: &str) -> Vec<String> {
    let write: u32 = rand::random();
    match count {
        1 => vec![format!("{STEM}.{ending}")],
        _ => (1..=count)
            .map(|number| format!("{STEM}-{write:08x}-{number:05}-of-{count:05}.{ending}"))
            .collect(),
    }
}

/// The write and the count, in the name of one of several parts.
fn set_of(name: &str) -> Option<(&str, usize)> {
    match name.strip_prefix(STEM)?.split_once('.')?.0.split('-').collect::<Vec<_>>()[..] {
        ["", write, _, "of", count] => Some((write, count.parse().ok()?)),
        _ => None,
    }
}

pub(super) fn is_ours(name: &str, ending: &str) -> bool {
    name.split_once('.')
        .is_some_and(|(stem, rest)| rest == ending && (stem == STEM || set_of(name).is_some()))
}

/// Fails if a folder has only some of a write's parts.
pub(super) fn refuse_partial(files: &[ObjectMeta], within: &Location) -> Result<()> {
    let mut sets = BTreeMap::<_, usize>::new();
    for path in files.iter().map(|file| &file.location) {
        if let Some(set) = path.filename().and_then(set_of).zip(path.parent()) {
            *sets.entry(set).or_default() += 1;
        }
    }
    match sets.into_iter().find(|(((_, count), _), found)| found < count) {
        Some((((_, count), folder), found)) => Err(Error::failed(format!(
            "{} has only {found} of the {count} parts that were written; write it again, or name the files with a \
             glob to read those that are there",
            within.with_path(folder)
        ))),
        None => Ok(()),
    }
}
