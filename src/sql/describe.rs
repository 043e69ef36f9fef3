//! What can be known of a statement without its effects.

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
use super::{Effects, Session, Statement};
use crate::Result;
use crate::files::ColumnHints;

/// A statement's columns, if it gives rows, and the types that its placeholders must have.
#[derive(Default)]
pub(crate) struct Description {
    pub(crate) columns: Option<SchemaRef>,
    pub(crate) placeholders: Vec<(String, DataType)>,
}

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
    /// Plans a statement, but neither trains nor writes.
    pub(crate) async fn describe(&self, statement: &Statement) -> Result<Description> {
        let mut effects = Effects::default();
        let mut execution = Execution::new(self, statement, &mut effects)?;
        execution.is_describing = true;
        let columns = match &statement.kind {
            Kind::ShowModels => Some(execution.show_models().await?.schema()),
            Kind::Promote { .. } => Some(promotion_columns()),
            Kind::Other(sql) => {
                let plan = Box::pin(execution.plan(sql.clone(), &ColumnHints::default())).await?;
                let gives_rows =
                    !matches!(plan, LogicalPlan::Ddl(_) | LogicalPlan::Dml(_) | LogicalPlan::Statement(_));
                let types = plan.get_parameter_types()?.into_iter();
                return Ok(Description {
                    columns: gives_rows.then(|| Arc::clone(plan.schema().inner())),
                    placeholders: types.filter_map(|(name, kind)| Some((name, kind?))).collect(),
                });
            }
            _ => None,
        };
        Ok(Description { columns, placeholders: Vec::new() })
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
