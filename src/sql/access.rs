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
    /// Further folders that can be read. They are unwritable too.
    pub(crate) readable: Vec<Location>,
    /// Folders and files that cannot be written even within the roots.
    pub(crate) unwritable: Vec<Location>,
    pub(crate) read_only: bool,
    /// Whether the client has declared its transaction read-only.
    pub(crate) is_frozen: bool,
}

/// Where a local path leads once its links are followed. The part that does not exist yet is kept.
fn followed(location: &Location) -> Option<PathBuf> {
    let path = location.local_path()?;
    let existing = path.ancestors().find(|ancestor| ancestor.symlink_metadata().is_ok())?;
    Some(existing.canonicalize().ok()?.join(path.strip_prefix(existing).ok()?))
}

/// Whether `location` is `folder` or below it, once links are followed.
fn is_within(location: &Location, folder: &Location) -> bool {
    match followed(location) {
        Some(path) => followed(folder).is_some_and(|folder| path.starts_with(folder)),
        None => location.local_path().is_none() && location.starts_with(folder),
    }
}

fn denied(message: String) -> Error {
    Error::new(ErrorKind::Denied, message)
}

fn refuse_if(is_read_only: bool, reason: &str) -> Result<()> {
    if is_read_only { Err(denied(reason.into()).with_condition(Condition::ReadOnly)) } else { Ok(()) }
}

type Check<'a> = dyn Fn(&Location) -> Result<()> + 'a;

fn check_links(folder: &Path, check: &Check, seen: &mut HashSet<PathBuf>) -> Result<()> {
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
            check(&Location::local(&entry.path())?)?;
        }
        check_links(&entry.path(), check, seen)?;
    }
    Ok(())
}

impl Access {
    pub(crate) fn check_read(&self, location: &Location) -> Result<()> {
        let Some(roots) = &self.roots else { return Ok(()) };
        if self.private_key.as_ref().is_some_and(|key| is_within(location, key)) {
            Err(denied(format!("{location} is the server's private key")))
        } else if roots.iter().chain(&self.readable).any(|root| is_within(location, root)) {
            Ok(())
        } else {
            Err(denied(format!("{location} is outside the folders that this server allows; see --allow")))
        }
    }

    /// Fails if the server is read-only.
    pub(super) fn check_may_train(&self) -> Result<()> {
        refuse_if(self.read_only, "the server is read-only: it neither trains nor writes")
    }

    /// Fails if the server or the transaction is read-only.
    pub(super) fn check_may_change(&self) -> Result<()> {
        self.check_may_train()?;
        refuse_if(self.is_frozen, "the transaction is read-only; end it, or begin one that is READ WRITE")
    }

    /// For a file or a folder that is replaced, with all that is below it.
    pub(crate) fn check_write(&self, location: &Location) -> Result<()> {
        self.check_may_change()?;
        let check = |location: &Location| {
            self.check_adding_to(location)?;
            match self.unwritable.iter().find(|kept| is_within(kept, location)) {
                Some(kept) => Err(denied(format!("{location} holds {kept}, which clients may only read"))),
                None => Ok(()),
            }
        };
        self.check_with_links(location, &check)
    }

    /// For a folder that gets new files. Of two rules for nested folders, the inner one holds.
    pub(super) fn check_adding_to(&self, folder: &Location) -> Result<()> {
        self.check_read(folder)?;
        let is_reopened = |kept: &Location| {
            let mut roots = self.roots.iter().flatten();
            roots.any(|root| is_within(folder, root) && !is_within(kept, root))
        };
        match self.unwritable.iter().find(|kept| is_within(folder, kept) && !is_reopened(kept)) {
            Some(kept) => Err(denied(format!("clients may only read {kept}; write somewhere else"))),
            None => Ok(()),
        }
    }

    /// For a folder whose files are not known ahead: no link anywhere below it may lead out of reach.
    pub(super) fn check_folder(&self, folder: &Location) -> Result<()> {
        self.check_with_links(folder, &|location| self.check_read(location))
    }

    fn check_with_links(&self, location: &Location, check: &Check) -> Result<()> {
        check(location)?;
        match location.local_path().filter(|_| self.roots.is_some()) {
            Some(path) => check_links(&path, check, &mut HashSet::new()),
            None => Ok(()),
        }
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
