//! One input file.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::standard_input;
use crate::storage::Location;

/// A file as it was when it was listed.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct SourceFile {
    pub(crate) location: Location,
    pub(crate) size: u64,
    pub(crate) etag: Option<String>,
}

impl fmt::Display for SourceFile {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.location.name() {
            standard_input::NAME => f.write_str(standard_input::NAME),
            _ => self.location.fmt(f),
        }
    }
}
