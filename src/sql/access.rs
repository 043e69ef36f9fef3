//! What a session may read and write.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::logical_expr::{DdlStatement, LogicalPlan, Statement};

use crate::error::Condition;
use crate::files::Source;
use crate::storage::Location;
use crate::{Error, ErrorKind, Result};

/// The settings that shape only a statement's own meaning or plan. Others, such as a batch's size, could
/// exhaust a process that many share.
const HARMLESS_SETTINGS: [&str; 5] =
    ["sql_parser.", "optimizer.", "explain.", "format.", "execution.time_zone"];

/// By default, whatever the process may.
#[derive(Clone, Debug, Default)]
pub(crate) struct Access {
    /// If given, the only folders and prefixes within reach.
    pub(crate) roots: Option<Vec<Location>>,
    /// A file that is out of reach even within the roots.
    pub(crate) private_key: Option<Location>,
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
            Some(path) if self.private_key.as_ref().and_then(followed).as_ref() == Some(&path) => {
                return Err(denied(format!("{location} is the server's private key")));
            }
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
            return Err(denied("the server is read-only: it neither trains nor writes".into())
                .with_condition(Condition::ReadOnly));
        }
        self.check_read(location)
    }

    /// For a folder whose files are not known ahead: no link anywhere below it may lead out of reach.
    pub(super) fn check_folder(&self, folder: &Location) -> Result<()> {
        self.check_read(folder)?;
        match folder.local_path().filter(|_| self.roots.is_some()) {
            Some(path) => self.check_links(&path, &mut HashSet::new()),
            None => Ok(()),
        }
    }

    fn check_links(&self, folder: &Path, seen: &mut HashSet<PathBuf>) -> Result<()> {
        if !folder.canonicalize().is_ok_and(|real| seen.insert(real)) {
            return Ok(());
        }
        for entry in folder.read_dir().into_iter().flatten().flatten() {
            // Names that start with a dot are neither read as data nor written to, unless they name a partition.
            let is_hidden =
                entry.file_name().to_str().is_some_and(|name| name.starts_with('.') && !name.contains('='));
            let Some(kind) = entry.file_type().ok().filter(|kind| !is_hidden && !kind.is_file()) else {
                continue;
            };
            if kind.is_symlink() {
                self.check_read(&Location::local(&entry.path())?)?;
            }
            self.check_links(&entry.path(), seen)?;
        }
        Ok(())
    }

    /// Checks a table's path before it is listed. What a glob matches is checked afterwards.
    pub(super) fn check_source(&self, path: &str) -> Result<()> {
        let root = Source::root(path)?;
        if root == Location::parse(path)? { self.check_folder(&root) } else { self.check_read(&root) }
    }

    /// Looks through the whole plan, since `PREPARE` and `EXPLAIN` wrap other statements.
    pub(super) fn check_plan(&self, plan: &LogicalPlan) -> Result<()> {
        plan.apply_with_subqueries(|node| {
            match node {
                LogicalPlan::Statement(Statement::SetVariable(set)) => self.check_setting(&set.variable)?,
                LogicalPlan::Statement(Statement::ResetVariable(reset)) => {
                    self.check_setting(&reset.variable)?
                }
                // DataFusion's own readers and writers know nothing of the roots.
                LogicalPlan::Copy(_) | LogicalPlan::Ddl(DdlStatement::CreateExternalTable(_)) => {
                    return Err(denied("COPY and CREATE EXTERNAL TABLE cannot be nested".into()).into());
                }
                _ => {}
            }
            Ok(TreeNodeRecursion::Continue)
        })?;
        Ok(())
    }

    fn check_setting(&self, variable: &str) -> Result<()> {
        let is_harmless = |name: &str| HARMLESS_SETTINGS.iter().any(|start| name.starts_with(start));
        match variable.to_lowercase().strip_prefix("datafusion.") {
            // The runtime's settings name folders, and are shared by every session.
            Some(name) if name.starts_with("runtime.") => {
                Err(denied(format!("{variable} cannot be set in SQL; use --memory-limit or TMPDIR")))
            }
            Some(name) if self.roots.is_some() && !is_harmless(name) => {
                Err(denied(format!("{variable} cannot be set on a server, which other clients share")))
            }
            _ => Ok(()),
        }
    }
}
