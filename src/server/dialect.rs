//! The places where PostgreSQL's clients write what DataFusion would refuse or read another way.

use std::collections::HashSet;
use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    Expr, Function, FunctionArg, FunctionArgExpr, FunctionArgumentList, FunctionArguments, Ident, Query,
    SelectItem, SetExpr, Value, visit_expressions_mut,
};
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

use super::failure::{Answer, Failure};
use super::login::USER;
use super::settings::{SERVER_VERSION, Settings};
use crate::sql::{Statement, is_word};

/// The most bits of precision that `FLOAT(n)` gives in single precision.
const SINGLE_BITS: u8 = 24;

pub(super) fn adapt_tokens(tokens: &mut Vec<TokenWithSpan>) -> Answer<()> {
    let is_stream = |pair: &[TokenWithSpan]| {
        [("TO", "STDOUT"), ("FROM", "STDIN")]
            .iter()
            .any(|(way, stream)| is_word(&pair[0].token, way) && is_word(&pair[1].token, stream))
    };
    if is_word(&tokens[0].token, "COPY") && tokens.windows(2).any(is_stream) {
        return Err(Failure::unsupported(
            "COPY works only on the server's files; to save rows on your side, use `psql --csv`, and to send some, INSERT",
        ));
    }
    // To DataFusion every FLOAT is single, which would round what pandas uploads as FLOAT(53).
    let (mut at, mut adapted) = (0, Vec::with_capacity(tokens.len()));
    while at < tokens.len() {
        let is_double = matches!(&tokens[at..], [name, open, bits, close, ..]
            if is_word(&name.token, "FLOAT") && open.token == Token::LParen && close.token == Token::RParen
                && bits.token.to_string().parse().is_ok_and(|bits: u8| bits > SINGLE_BITS));
        let token = if is_double { Token::make_keyword("DOUBLE") } else { tokens[at].token.clone() };
        adapted.push(TokenWithSpan::new(token, tokens[at].span));
        at += if is_double { 4 } else { 1 };
    }
    *tokens = adapted;
    Ok(())
}

pub(super) fn adapt_statement(statement: &mut Statement, settings: &Settings) {
    if let Some(query) = statement.query_mut() {
        adapt_query(query, settings);
    }
}

/// Answers the functions about the connection, lets a result repeat a column, and takes any `ESCAPE`.
pub(super) fn adapt_query(query: &mut Query, settings: &Settings) {
    name_columns(&mut query.body, settings);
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
