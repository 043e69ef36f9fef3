//! Whose each of a session's tables is.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use super::shelf::{Contents, Shelf};

/// Tables by their full names. Any other is kept if there is a shelf, and else is the session's own.
#[derive(Clone, Default)]
pub(in crate::sql) struct Owners {
    /// Those that every connection begins with.
    pub(super) initial: HashSet<String>,
    /// Warnings about changes to those.
    pub(super) unshared: BTreeSet<String>,
    pub(super) temporary: HashSet<String>,
    pub(super) shelf: Option<Arc<Shelf>>,
    /// What the session has of the shelf. Nothing once a statement may have changed that.
    pub(super) taken: Option<Arc<Contents>>,
}

impl Owners {
    pub(super) fn is_private(&self, name: &str) -> bool {
        self.initial.contains(name) || self.temporary.contains(name)
    }
}
