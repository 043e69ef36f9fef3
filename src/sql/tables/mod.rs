//! A session's own tables and views: who may change which, and the statements on them that DataFusion lacks.

mod kept;
mod loan;
mod outline;
mod owners;
mod shelf;

use std::collections::{BTreeSet, HashSet};

use datafusion::common::{ResolvedTableReference, TableReference};
use datafusion::logical_expr::{DdlStatement, LogicalPlan, WriteOp};
use datafusion::sql::planner::object_name_to_table_reference;
use datafusion::sql::sqlparser::ast::{self, AlterTableOperation, Ident, ObjectName, RenameTableNameKind};
pub(crate) use outline::Outline;
pub(super) use owners::Owners;

use super::execution::Execution;
use super::statement::{as_statement, select_from, table_factor};
use super::syntax::Sql;
use super::{Reply, Session, add_table};
use crate::error::Condition;
use crate::files::ColumnHints;
use crate::{Error, ErrorKind, Result};

fn inner(sql: &Sql) -> Option<&ast::Statement> {
    if let Sql::Statement(statement) = sql { Some(statement) } else { None }
}

/// Whether the statement is answered here, without a plan.
pub(super) fn is_unplanned(sql: &Sql) -> bool {
    use ast::Statement::{AlterTable, CreateIndex, Drop};
    matches!(
        inner(sql),
        Some(AlterTable(_) | CreateIndex(_) | Drop { object_type: ast::ObjectType::Index, .. })
    )
}

/// Removes `TEMPORARY`, which DataFusion refuses, and says whether it was there.
pub(super) fn take_temporary(sql: &mut Sql) -> bool {
    let Sql::Statement(statement) = sql else { return false };
    match statement.as_mut() {
        ast::Statement::CreateTable(table) => std::mem::take(&mut table.temporary),
        ast::Statement::CreateView(view) => std::mem::take(&mut view.temporary),
        _ => false,
    }
}

fn unsupported(message: &str) -> Error {
    Error::input(message).with_condition(Condition::Unsupported)
}

impl Execution<'_> {
    /// Runs a statement of standard SQL.
    pub(super) async fn standard(&mut self, mut sql: Sql) -> Result<Reply> {
        if !is_unplanned(&sql) {
            let is_temporary = take_temporary(&mut sql);
            return self.through_datafusion(sql, is_temporary).await;
        }
        match inner(&sql) {
            Some(ast::Statement::AlterTable(change)) => self.rename(change).await?,
            Some(ast::Statement::CreateIndex(index)) => self.check_index(index).await?,
            _ => {}
        }
        Ok(Reply::Done(None))
    }

    /// An index changes no result, so none is made.
    async fn check_index(&mut self, index: &ast::CreateIndex) -> Result<()> {
        if index.unique {
            return Err(unsupported("dgp cannot enforce a UNIQUE index; check the rows with ASSERT"));
        }
        let mut query = select_from(table_factor(index.table_name.clone(), None))?;
        let columns = index.columns.iter().map(|column| column.column.clone()).collect();
        query.order_by =
            Some(ast::OrderBy { kind: ast::OrderByKind::Expressions(columns), interpolate: None });
        self.plan(as_statement(query), &ColumnHints::default()).await.map(drop)
    }

    async fn rename(&mut self, change: &ast::AlterTable) -> Result<()> {
        let (session, context) = (self.session, &self.session.context);
        let [AlterTableOperation::RenameTable { table_name }] = change.operations.as_slice() else {
            return Err(unsupported(
                "ALTER TABLE can only RENAME TO; to change columns, use CREATE OR REPLACE TABLE … AS SELECT",
            ));
        };
        let (RenameTableNameKind::To(new_name) | RenameTableNameKind::As(new_name)) = table_name;
        let old = session.resolve(object_name_to_table_reference(change.name.clone(), true)?);
        let new = object_name_to_table_reference(new_name.clone(), true)?.resolve(&old.catalog, &old.schema);
        if !session.has_table(&old) {
            let missing = Error::not_found(format!("there is no table `{}`", old.table));
            return if change.if_exists {
                Ok(())
            } else {
                Err(missing.with_condition(Condition::UnknownTable))
            };
        }
        if session.has_table(&new) {
            let taken = Error::input(format!("the table `{}` exists already; drop it first", new.table));
            return Err(taken.with_condition(Condition::TableExists));
        }
        session.check_table_change(&old.to_string(), Change::Other)?;
        add_table(context, new.clone(), context.table_provider(old.clone()).await?)?;
        context.deregister_table(old.clone())?;
        let mut settings = session.settings();
        if let Some(mut definition) = settings.views.remove(&old.to_string()) {
            if let Sql::Statement(statement) = &mut definition
                && let ast::Statement::CreateView(view) = statement.as_mut()
            {
                view.name = quoted_name(&new);
            }
            settings.views.insert(new.to_string(), definition);
        }
        if settings.owners.temporary.remove(&old.to_string()) {
            settings.owners.temporary.insert(new.to_string());
        }
        Ok(())
    }
}

fn quoted_name(name: &ResolvedTableReference) -> ObjectName {
    [&name.catalog, &name.schema, &name.table].map(|part| Ident::with_quote('"', &**part)).to_vec().into()
}

#[derive(Clone, Copy, PartialEq)]
enum Change {
    /// `UPDATE` or `DELETE`, whose count would read as true for everyone.
    Rows,
    /// The table is dropped, replaced or added to.
    Other,
}

impl Session {
    fn has_table(&self, name: &ResolvedTableReference) -> bool {
        self.context.table_exist(name.clone()).unwrap_or(false)
    }

    /// Fails if the plan changes a table that it may not. Returns the full name of any that it creates.
    pub(super) fn check_change(&self, plan: &LogicalPlan, is_temporary: bool) -> Result<Option<String>> {
        let (name, replaces): (&TableReference, bool) = match plan {
            LogicalPlan::Ddl(DdlStatement::CreateMemoryTable(table)) => (&table.name, table.or_replace),
            LogicalPlan::Ddl(DdlStatement::CreateView(view)) => (&view.name, view.or_replace),
            _ => {
                let (name, change) = match plan {
                    LogicalPlan::Dml(dml) if matches!(dml.op, WriteOp::Insert(_)) => {
                        (&dml.table_name, Change::Other)
                    }
                    LogicalPlan::Dml(dml) => (&dml.table_name, Change::Rows),
                    LogicalPlan::Ddl(DdlStatement::DropTable(table)) => (&table.name, Change::Other),
                    LogicalPlan::Ddl(DdlStatement::DropView(view)) => (&view.name, Change::Other),
                    LogicalPlan::Ddl(_) => return self.check_table_change("", Change::Other).map(|()| None),
                    _ => return Ok(None),
                };
                return self.check_table_change(&self.full_name(name.clone()), change).map(|()| None);
            }
        };
        let name = self.resolve(name.clone());
        if self.has_table(&name) && !replaces {
            return Ok(None);
        }
        if !is_temporary || self.has_table(&name) {
            self.check_table_change(&name.to_string(), Change::Other)?;
        }
        Ok(Some(name.to_string()))
    }

    fn check_table_change(&self, name: &str, change: Change) -> Result<()> {
        let owners = &mut self.settings().owners;
        if owners.temporary.contains(name) {
            return Ok(());
        }
        // A connection's own tables are no part of a read-only server.
        if (self.access.is_frozen && !self.access.read_only) || owners.shelf.is_some() {
            self.access.check_may_change()?;
        }
        if owners.initial.contains(name) {
            let origin = format!(
                "`{}` comes from the server's --init script",
                name.splitn(3, '.').last().unwrap_or(name)
            );
            if change == Change::Rows || owners.shelf.is_some() {
                let advice = "clients cannot change it for others; copy it with CREATE TABLE … AS SELECT";
                return Err(Error::new(ErrorKind::Denied, format!("{origin}, and {advice}")));
            }
            owners.unshared.insert(format!("{origin}, so only this connection sees the change"));
        }
        Ok(())
    }

    /// A warning for each of the `--init` script's tables that has been changed since the last call.
    pub(crate) fn take_unshared_changes(&self) -> BTreeSet<String> {
        std::mem::take(&mut self.settings().owners.unshared)
    }

    /// Records a new temporary table, and forgets the owners of those that are gone.
    pub(super) fn note_temporary(&self, created: Option<String>) {
        let present: HashSet<String> = self.full_table_names().iter().map(ToString::to_string).collect();
        let owners = &mut self.settings().owners;
        owners.temporary.extend(created);
        owners.temporary.retain(|name| present.contains(name));
        owners.initial.retain(|name| present.contains(name));
    }
}
