//! What a session may read and write.

use std::path::PathBuf;

use datafusion::logical_expr::{LogicalPlan, Statement};

use crate::storage::Location;
use crate::{Error, ErrorKind, Result};

/// By default, whatever the process may.
#[derive(Clone, Debug, Default)]
pub(crate) struct Access {
    /// If given, the only folders and prefixes within reach.
    pub(crate) roots: Option<Vec<Location>>,
    pub(crate) read_only: bool,
}

/// Where a local path leads once its links are followed. The part that does not exist yet is kept.
fn followed(location: &Location) -> Option<PathBuf> {
    let path = location.local_path()?;
    let existing = path.ancestors().find(|ancestor| ancestor.symlink_metadata().is_ok())?;
    Some(existing.canonicalize().ok()?.join(path.strip_prefix(existing).ok()?))
}

fn denied(message: String) -> Error {
    Error::new(ErrorKind::Denied, message)
}

impl Access {
    pub(crate) fn check_read(&self, location: &Location) -> Result<()> {
        let Some(roots) = &self.roots else { return Ok(()) };
        let within = match followed(location) {
            Some(path) => roots.iter().filter_map(followed).any(|root| path.starts_with(root)),
            None => location.local_path().is_none() && roots.iter().any(|root| location.starts_with(root)),
        };
        if within {
            Ok(())
        } else {
            Err(denied(format!("{location} is outside the folders that this server allows; see --allow")))
        }
    }

    pub(crate) fn check_write(&self, location: &Location) -> Result<()> {
        if self.read_only {
            return Err(denied("the server is read-only: it neither trains nor writes".into()));
        }
        self.check_read(location)
    }

    /// The runtime's settings name folders, and are shared by every session.
    pub(super) fn check_plan(&self, plan: &LogicalPlan) -> Result<()> {
        let variable = match plan {
            LogicalPlan::Statement(Statement::SetVariable(set)) => &set.variable,
            LogicalPlan::Statement(Statement::ResetVariable(reset)) => &reset.variable,
            _ => return Ok(()),
        };
        if variable.to_lowercase().starts_with("datafusion.runtime.") {
            return Err(denied(format!("{variable} cannot be set in SQL; use --memory-limit or TMPDIR")));
        }
        Ok(())
    }
}
