//! What can be known of a statement without its effects.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, SchemaRef};
use datafusion::common::ResolvedTableReference;
use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::sqlparser::ast;
use datafusion::sql::sqlparser::tokenizer::Span;

use super::execution::Execution;
use super::models::promotion_columns;
use super::statement::Kind;
use super::syntax::Sql;
use super::{Effects, Session, Statement, placeholders, tables};
use crate::Result;
use crate::files::ColumnHints;

impl Statement {
    /// Whether starting the statement changes no file and no model.
    pub(crate) fn is_query(&self) -> bool {
        ["SELECT", "VALUES", "EXPLAIN", "DESCRIBE", "DESC", "SHOW", "EXECUTE"]
            .contains(&self.command.split(' ').next().unwrap_or_default())
    }

    /// The syntax tree, if the statement is a plain query.
    pub(crate) fn query_mut(&mut self) -> Option<&mut ast::Query> {
        let Kind::Other(Sql::Statement(statement)) = &mut self.kind else { return None };
        match statement.as_mut() {
            ast::Statement::Query(query) => Some(query),
            _ => None,
        }
    }
}

impl Session {
    /// The statement's columns, if it gives rows. It is planned, but neither trains nor writes.
    pub(crate) async fn describe(&self, statement: &Statement) -> Result<Option<SchemaRef>> {
        Ok(match &statement.kind {
            Kind::ShowModels => {
                Some(Execution::new(self, statement, &mut Effects::default())?.show_models().await?.schema())
            }
            Kind::Promote { .. } => Some(promotion_columns()),
            Kind::Other(sql) => self
                .outline(statement, sql)
                .await?
                .filter(|plan| {
                    !matches!(plan, LogicalPlan::Ddl(_) | LogicalPlan::Dml(_) | LogicalPlan::Statement(_))
                })
                .map(|plan| Arc::clone(plan.schema().inner())),
            _ => None,
        })
    }

    /// The types that the statement's placeholders must have, where their places tell.
    pub(crate) async fn placeholder_types(&self, statement: &Statement) -> Result<HashMap<String, DataType>> {
        let (Kind::Other(sql)
        | Kind::CreateModel { query: sql, .. }
        | Kind::Copy { query: sql, .. }
        | Kind::Assert { query: sql, .. }) = &statement.kind
        else {
            return Ok(HashMap::new());
        };
        match self.outline(statement, sql).await? {
            Some(plan) => placeholders::types(plan, self.context.copied_config().options()),
            None => Ok(HashMap::new()),
        }
    }

    /// The plan of a statement's `sql`, unless it is one that has none.
    async fn outline(&self, statement: &Statement, sql: &Sql) -> Result<Option<LogicalPlan>> {
        let (mut sql, mut effects) = (sql.clone(), Effects::default());
        if tables::is_unplanned(&sql) {
            return Ok(None);
        }
        tables::take_temporary(&mut sql);
        self.take_kept_tables().await?;
        let mut execution = Execution::new(self, statement, &mut effects)?;
        execution.is_describing = true;
        Box::pin(execution.plan(sql, &ColumnHints::default())).await.map(Some)
    }

    /// Whether the user made this as a view. An external table is kept as one too, but its `SELECT` has no
    /// place in the user's text.
    pub(crate) fn is_view(&self, name: &ResolvedTableReference) -> bool {
        let settings = self.settings();
        let Some(Sql::Statement(definition)) = settings.views.get(&name.to_string()) else { return false };
        let ast::Statement::CreateView(view) = definition.as_ref() else { return false };
        view.query.body.as_select().is_none_or(|select| select.select_token.0.span != Span::empty())
    }
}
