//! The places where PostgreSQL's clients write what DataFusion would refuse or read another way.

use std::collections::HashSet;
use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    Expr, Function, FunctionArg, FunctionArgExpr, FunctionArgumentList, FunctionArguments, Ident, Query,
    SelectItem, SetExpr, TableFactor, Value, VisitMut, VisitorMut, visit_expressions_mut,
};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

use super::login::USER;
use super::settings::{SERVER_VERSION, Settings};
use crate::sql::Statement;

/// How Arrow's names of types start, and PostgreSQL's names for what they are sent as. Any other goes as text.
const TYPE_NAMES: [(&str, &str); 19] = [
    ("Boolean", "boolean"),
    ("Int8", "smallint"),
    ("UInt8", "smallint"),
    ("Int16", "smallint"),
    ("UInt16", "integer"),
    ("Int32", "integer"),
    ("UInt32", "bigint"),
    ("Int64", "bigint"),
    ("UInt64", "numeric"),
    ("Float64", "double precision"),
    ("Float", "real"),
    ("Decimal", "numeric"),
    ("Date", "date"),
    ("Timestamp(%\"", "timestamp with time zone"),
    ("Timestamp", "timestamp without time zone"),
    ("Time", "time without time zone"),
    ("Interval", "interval"),
    ("%List(", "ARRAY"),
    ("%Binary", "bytea"),
];

/// Clients connect to the database `dgp`, and some put that before a schema's name.
pub(super) fn drop_database_name(tokens: &mut Vec<TokenWithSpan>) {
    let starts_name = |at: usize| {
        (at == 0 || tokens[at - 1].token != Token::Period)
            && matches!(&tokens[at..], [TokenWithSpan { token: Token::Word(first), .. }, dot, _, second_dot, ..]
                if first.value == "dgp" && dot.token == Token::Period && second_dot.token == Token::Period)
    };
    let is_dropped = |at: usize| starts_name(at) || at.checked_sub(1).is_some_and(starts_name);
    *tokens = (0..tokens.len()).filter(|at| !is_dropped(*at)).map(|at| tokens[at].clone()).collect();
}

/// Gives `information_schema.columns` PostgreSQL's names of types.
struct TypeNames;

impl VisitorMut for TypeNames {
    type Break = ();

    fn post_visit_table_factor(&mut self, factor: &mut TableFactor) -> ControlFlow<()> {
        let TableFactor::Table { name, alias, .. } = factor else { return ControlFlow::Continue(()) };
        if name.to_string().replace('"', "").eq_ignore_ascii_case("information_schema.columns") {
            let cases =
                TYPE_NAMES.map(|(start, name)| format!("WHEN data_type LIKE '{start}%' THEN '{name}'"));
            let sql = format!(
                "(SELECT * REPLACE (CASE {} ELSE 'text' END AS data_type) FROM information_schema.columns) AS columns",
                cases.join(" ")
            );
            let parsed =
                Parser::new(&GenericDialect).try_with_sql(&sql).and_then(|mut sql| sql.parse_table_factor());
            if let Ok(TableFactor::Derived { subquery, alias: own, .. }) = parsed {
                *factor = TableFactor::Derived {
                    lateral: false,
                    subquery,
                    alias: alias.take().or(own),
                    sample: None,
                };
            }
        }
        ControlFlow::Continue(())
    }
}

pub(super) fn adapt_statement(statement: &mut Statement, settings: &Settings) {
    if let Some(query) = statement.query_mut() {
        adapt_query(query, settings);
    }
}

/// Answers the functions about the connection, lets a result repeat a column, and takes any `ESCAPE`.
pub(super) fn adapt_query(query: &mut Query, settings: &Settings) {
    name_columns(&mut query.body, settings);
    let _ = query.visit(&mut TypeNames);
    let _ = visit_expressions_mut(query, |expression| {
        if let Some((_, answer)) = about_connection(expression, settings) {
            *expression = text(answer);
        }
        if let Expr::Like { pattern, escape_char, .. } | Expr::ILike { pattern, escape_char, .. } = expression
            && let Some(escape) = escape_char.as_ref().and_then(|escape| escape.clone().into_string())
            && escape.chars().count() == 1
            && escape != "\\"
        {
            (**pattern, *escape_char) = (escaped_by_backslash(*pattern.clone(), &escape), None);
        }
        ControlFlow::<()>::Continue(())
    });
}

fn text(value: impl Into<String>) -> Expr {
    Expr::value(Value::SingleQuotedString(value.into()))
}

/// The same `LIKE` pattern with the only escape character that DataFusion takes.
fn escaped_by_backslash(pattern: Expr, escape: &str) -> Expr {
    const NOT_A_CHARACTER: &str = "\u{ffff}";
    let doubled = escape.repeat(2);
    let steps = [("\\", "\\\\"), (&doubled, NOT_A_CHARACTER), (escape, "\\"), (NOT_A_CHARACTER, escape)];
    steps.into_iter().fold(pattern, |pattern, (from, to)| {
        let args =
            [pattern, text(from), text(to)].map(|value| FunctionArg::Unnamed(FunctionArgExpr::Expr(value)));
        let list = FunctionArgumentList { args: args.into(), duplicate_treatment: None, clauses: Vec::new() };
        Expr::Function(Function {
            name: Ident::new("replace").into(),
            args: FunctionArguments::List(list),
            parameters: FunctionArguments::None,
            uses_odbc_syntax: false,
            filter: None,
            null_treatment: None,
            over: None,
            within_group: Vec::new(),
        })
    })
}

/// A function's name, without its schema.
pub(super) fn function_name(call: &Function) -> Option<String> {
    Some(call.name.0.last()?.as_ident()?.value.to_lowercase())
}

/// The first argument, if it is a text.
pub(super) fn text_argument(call: &Function) -> Option<String> {
    let FunctionArguments::List(list) = &call.args else { return None };
    let FunctionArg::Unnamed(FunctionArgExpr::Expr(first)) = list.args.first()? else { return None };
    let Expr::Value(value) = without_casts(first) else { return None };
    value.value.clone().into_string()
}

fn without_casts(expression: &Expr) -> &Expr {
    match expression {
        Expr::Cast { expr: inner, .. } | Expr::Nested(inner) => without_casts(inner),
        other => other,
    }
}

/// The function's name and its answer.
fn about_connection(expression: &Expr, settings: &Settings) -> Option<(String, String)> {
    let (name, argument) = match expression {
        Expr::Function(call) => (function_name(call)?, text_argument(call)),
        Expr::Identifier(name) if name.to_string().eq_ignore_ascii_case("current_schema") => {
            (name.value.to_lowercase(), None)
        }
        _ => return None,
    };
    let answer = match name.as_str() {
        "version" => format!("PostgreSQL {SERVER_VERSION}"),
        "current_schema" => "public".into(),
        "current_database" | "current_catalog" => settings.database.clone(),
        "current_user" | "session_user" | "pg_get_userbyid" => USER.into(),
        "current_setting" => settings.get(&argument?)?.into(),
        // What pools and drivers turn off, and dgp never had.
        "set_config" if argument.as_deref() == Some("jit") => "off".into(),
        "pg_advisory_unlock_all" => String::new(),
        _ => return None,
    };
    Some((name, answer))
}

/// DataFusion wants every column's name to differ, which in `SELECT $1, $2` would depend on the values.
fn name_columns(body: &mut SetExpr, settings: &Settings) {
    match body {
        SetExpr::SetOperation { left, right, .. } => {
            name_columns(left, settings);
            name_columns(right, settings);
        }
        SetExpr::Select(select) => {
            let mut seen = HashSet::new();
            for (position, item) in select.projection.iter_mut().enumerate() {
                let SelectItem::UnnamedExpr(expression) = item else { continue };
                let own = about_connection(expression, settings).map(|(name, _)| name);
                let is_new =
                    seen.insert(own.clone().unwrap_or_else(|| without_casts(expression).to_string()));
                let name = if is_new { own } else { Some(format!("column{}", position + 1)) };
                if let Some(name) = name {
                    *item = SelectItem::ExprWithAlias {
                        expr: expression.clone(),
                        alias: Ident::with_quote('"', name),
                    };
                }
            }
        }
        _ => {}
    }
}
