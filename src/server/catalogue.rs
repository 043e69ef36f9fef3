//! Queries on `pg_catalog`, by which psql and other tools find tables and columns.
//!
//! They run in a context of their own, which knows the session's tables by name and shape only. Tools also
//! ask about indexes, defaults, collations and the like, in SQL that DataFusion cannot plan. dgp has none of
//! those, so a list of them is answered with no rows, and a column about them with NULL.

use std::ops::ControlFlow;
use std::sync::{Arc, LazyLock};

use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::ResolvedTableReference;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::logical_expr::TableType;
use datafusion::physical_plan::{EmptyRecordBatchStream, ExecutionPlan, execute_stream};
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion::sql::parser::Statement as Sql;
use datafusion::sql::sqlparser::ast::{
    self, Expr, Ident, JoinOperator, Query, SelectItem, SetExpr, TableFactor, Value, visit_expressions_mut,
};
use datafusion::sql::sqlparser::dialect::PostgreSqlDialect;
use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};
use datafusion_pg_catalog::pg_catalog::PG_CATALOG_TABLES;
use datafusion_pg_catalog::pg_catalog::context::EmptyContextProvider;
use datafusion_pg_catalog::setup_pg_catalog;
use datafusion_pg_catalog::sql::PostgresCompatibilityParser;

use super::dialect::{adapt_query, function_name, text_argument};
use super::failure::{Answer, Failure};
use super::parameters;
use super::rows::sent_as;
use super::settings::Settings;
use crate::Session;
use crate::sql::{Outline, add_table, is_word};

/// The tables of what dgp does not have.
const ABSENT: [&str; 10] = [
    "pg_attrdef",
    "pg_constraint",
    "pg_enum",
    "pg_index",
    "pg_inherits",
    "pg_policy",
    "pg_publication",
    "pg_rewrite",
    "pg_statistic_ext",
    "pg_trigger",
];
/// Whether this is a query that names the catalogue or reads one of its tables.
pub(super) fn is_asked(tokens: &[TokenWithSpan]) -> bool {
    let names_it = |pair: &[TokenWithSpan]| {
        let starts_table = pair[0].token == Token::Comma
            || ["FROM", "JOIN"].iter().any(|word| is_word(&pair[0].token, word));
        matches!(&pair[0].token, Token::Word(word) if word.value.eq_ignore_ascii_case("pg_catalog") && pair[1].token == Token::Period)
            || starts_table && PG_CATALOG_TABLES.iter().any(|table| is_word(&pair[1].token, table))
    };
    let is_query = tokens[0].token == Token::LParen
        || ["SELECT", "WITH"].iter().any(|word| is_word(&tokens[0].token, word));
    is_query
        && (tokens.windows(2).any(names_it)
            || tokens.iter().any(|token| is_word(&token.token, "current_schemas")))
}

pub(super) fn parse(tokens: Vec<TokenWithSpan>) -> Answer<Box<Query>> {
    let mut parser = Parser::new(&PostgreSqlDialect {}).with_tokens_with_locations(tokens);
    let query = parser.parse_query().and_then(|query| parser.expect_token(&Token::EOF).map(|_| query));
    query.map_err(|error| Failure::syntax(error.to_string()))
}

/// Made when a connection first asks, since most never do.
#[derive(Default)]
pub(super) struct Catalogue {
    context: Option<SessionContext>,
    listed: Vec<ResolvedTableReference>,
}

impl Catalogue {
    pub(super) async fn answer(
        &mut self,
        mut query: Query,
        session: &Session,
        settings: &Settings,
    ) -> Answer<SendableRecordBatchStream> {
        if lists_absent(&query.body) {
            return Ok(Box::pin(EmptyRecordBatchStream::new(text_columns(&query.body))));
        }
        let context = self.refresh(session, &settings.database).await?;
        adapt_query(&mut query, settings);
        name_computed_columns(&mut query);
        let _ = visit_expressions_mut(&mut query, |expression| {
            if let Some(value) = known_value(expression) {
                *expression = Expr::value(value);
            }
            ControlFlow::<()>::Continue(())
        });
        let plan = match plan(&context, query.clone()).await {
            Ok(plan) => plan,
            Err(first) => {
                plan(&context, with_unknown_as_null(&context, query).await).await.map_err(|_| first)?
            }
        };
        Ok(execute_stream(plan, context.task_ctx())?)
    }

    /// The context, with the session's tables as they are now.
    async fn refresh(&mut self, session: &Session, database: &str) -> Answer<SessionContext> {
        let context = match &self.context {
            Some(context) => context.clone(),
            None => {
                let config = SessionConfig::new().with_target_partitions(1).with_information_schema(true);
                let context =
                    SessionContext::new_with_config_rt(config, Arc::clone(session.engine.runtime()));
                setup_pg_catalog(&context, database, EmptyContextProvider).map_err(|error| *error)?;
                self.context.insert(context).clone()
            }
        };
        session.take_kept_tables().await?;
        for name in self.listed.drain(..) {
            context.deregister_table(name)?;
        }
        for (name, table) in
            session.tables().await?.into_iter().filter(|(name, _)| &*name.schema != "pg_catalog")
        {
            let fields = table.schema().fields().clone();
            let fields = fields.iter().map(|field| {
                Field::new(
                    field.name(),
                    sent_as(field.data_type()).unwrap_or(DataType::Utf8),
                    field.is_nullable(),
                )
            });
            let kind = if session.is_view(&name) { TableType::View } else { TableType::Base };
            let outline = Outline {
                columns: Arc::new(Schema::new(fields.collect::<Vec<_>>())),
                kind,
                refusal: "a query that names pg_catalog cannot read your tables too; ask for each on its own",
            };
            add_table(&context, name.clone(), Arc::new(outline))?;
            self.listed.push(name);
        }
        Ok(context)
    }
}

async fn plan(context: &SessionContext, query: Query) -> Answer<Arc<dyn ExecutionPlan>> {
    static REWRITER: LazyLock<PostgresCompatibilityParser> = LazyLock::new(PostgresCompatibilityParser::new);
    let (state, statement) = (context.state(), REWRITER.rewrite(ast::Statement::Query(Box::new(query))));
    let plan = state.statement_to_plan(Sql::Statement(Box::new(statement))).await?;
    Ok(state.create_physical_plan(&plan).await?)
}

/// Several may turn into the same constant, and DataFusion would then give them the same name.
fn name_computed_columns(query: &mut Query) {
    let SetExpr::Select(select) = query.body.as_mut() else { return };
    for (position, item) in select.projection.iter_mut().enumerate() {
        if let SelectItem::UnnamedExpr(expression) = &*item
            && !matches!(expression, Expr::Identifier(_) | Expr::CompoundIdentifier(_))
        {
            let alias = Ident::new(column_name(item, position));
            *item = SelectItem::ExprWithAlias { expr: expression.clone(), alias };
        }
    }
}

/// Replaces each column that cannot be planned even alone. A bare name is kept, as it is likelier a typo.
async fn with_unknown_as_null(context: &SessionContext, mut query: Query) -> Query {
    let mut probe = Query { order_by: None, ..query.clone() };
    let SetExpr::Select(select) = query.body.as_mut() else { return query };
    for (position, item) in select.projection.iter_mut().enumerate() {
        let (SelectItem::UnnamedExpr(expression) | SelectItem::ExprWithAlias { expr: expression, .. }) =
            &*item
        else {
            continue;
        };
        if let SetExpr::Select(alone) = probe.body.as_mut() {
            alone.projection = vec![item.clone()];
        }
        if !matches!(expression, Expr::Identifier(_)) && plan(context, probe.clone()).await.is_err() {
            let alias = Ident::with_quote('"', column_name(item, position));
            *item = SelectItem::ExprWithAlias { expr: Expr::value(Value::Null), alias };
        }
    }
    query
}

/// The answers to calls and casts that the catalogue's own functions do not cover.
fn known_value(expression: &Expr) -> Option<Value> {
    let oid = |oid: u32| Value::Number(oid.to_string(), false);
    match expression {
        Expr::Function(call) => match function_name(call)?.as_str() {
            name if name.starts_with("pg_") && name.ends_with("_is_visible") => Some(Value::Boolean(true)),
            "obj_description" | "col_description" | "shobj_description" => Some(Value::Null),
            "to_regtype" => {
                Some(parameters::named(&text_argument(call)?).map_or(Value::Null, |kind| oid(kind.oid())))
            }
            _ => None,
        },
        // A type's functions are listed by name, and every type that dgp sends has them.
        Expr::BinaryOp { .. }
            if ["typreceive <> 0", "typsend <> 0"].contains(&expression.to_string().as_str()) =>
        {
            Some(Value::Boolean(true))
        }
        // No type is composite.
        Expr::Subquery(query)
            if query.to_string().starts_with("SELECT c.relkind = 'c' FROM pg_catalog.pg_class") =>
        {
            Some(Value::Boolean(false))
        }
        // These say what kind of thing a comment is on, in joins where no subquery may stand.
        Expr::Cast { expr: name, data_type: ast::DataType::Regclass, .. } => {
            match name.to_string().as_str() {
                "'pg_catalog.pg_class'" => Some(oid(1259)),
                "'pg_catalog.pg_constraint'" => Some(oid(2606)),
                _ => None,
            }
        }
        _ => None,
    }
}

/// Whether each row of the result would need a row of an absent table.
fn lists_absent(body: &SetExpr) -> bool {
    let is_among = |relation: &TableFactor, tables: &[&str]| {
        matches!(relation, TableFactor::Table { name, .. }
            if name.0.last().and_then(|part| part.as_ident()).is_some_and(|name| tables.contains(&name.value.as_str())))
    };
    let is_absent = |relation: &TableFactor| match relation {
        TableFactor::Derived { subquery, .. } => lists_absent(&subquery.body),
        other => is_among(other, &ABSENT),
    };
    match body {
        SetExpr::Query(query) => lists_absent(&query.body),
        SetExpr::SetOperation { left, right, .. } => lists_absent(left) && lists_absent(right),
        // A count of nothing is still a row.
        SetExpr::Select(select) if select.projection.iter().all(|item| !is_count(item)) => {
            select.from.iter().any(|from| {
                let inner = from.joins.iter().filter(|join| {
                    matches!(join.join_operator, JoinOperator::Join(_) | JoinOperator::Inner(_))
                });
                // PostgreSQL's functions are not dgp's, though a type may be joined to its own.
                is_among(&from.relation, &["pg_proc"])
                    || is_absent(&from.relation)
                    || inner.map(|join| &join.relation).any(is_absent)
            })
        }
        _ => false,
    }
}

fn is_count(item: &SelectItem) -> bool {
    item.to_string().to_lowercase().trim_start_matches("pg_catalog.").starts_with("count(")
}

fn text_columns(body: &SetExpr) -> SchemaRef {
    let items: &[SelectItem] = match body {
        SetExpr::Query(query) => return text_columns(&query.body),
        SetExpr::SetOperation { left, .. } => return text_columns(left),
        SetExpr::Select(select) => &select.projection,
        _ => &[],
    };
    let field = |(position, item)| Field::new(column_name(item, position), DataType::Utf8, true);
    Arc::new(Schema::new(items.iter().enumerate().map(field).collect::<Vec<_>>()))
}

fn column_name(item: &SelectItem, position: usize) -> String {
    let name = match item {
        SelectItem::ExprWithAlias { alias: name, .. } | SelectItem::UnnamedExpr(Expr::Identifier(name)) => {
            Some(name)
        }
        SelectItem::UnnamedExpr(Expr::CompoundIdentifier(parts)) => parts.last(),
        _ => None,
    };
    name.map_or_else(|| format!("column{}", position + 1), |name| name.value.clone())
}
