//! DataFusion's statements. Those that read or write files go through our readers and writers.

use datafusion::sql::parser::CopyToSource;
use datafusion::sql::sqlparser::ast;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

use super::Kind;
use super::compose::{as_statement, parse_sql, select_all, select_from, table_factor, text, unplaced, word};
use crate::files::Output;
use crate::sql::syntax::{Sql, is_query, is_word};
use crate::{Error, Result};

pub(super) fn other(tokens: Vec<TokenWithSpan>) -> Result<Kind> {
    match parse_sql(with_quoted_columns(tokens))? {
        Sql::CopyTo(copy) => {
            let query = match copy.source {
                CopyToSource::Query(query) => query,
                CopyToSource::Relation(name) => select_from(table_factor(name, None))?,
            };
            let unquoted = |name: &String| {
                name.strip_prefix('"')
                    .and_then(|name| name.strip_suffix('"'))
                    .map_or(name.clone(), |name| name.replace("\"\"", "\""))
            };
            let output = Output::new(
                &copy.target,
                copy.stored_as.as_deref(),
                copy.partitioned_by.iter().map(unquoted).collect(),
            )?;
            let option = |(name, value): (String, ast::Value)| {
                (
                    name.trim_start_matches("format.").to_lowercase(),
                    value.clone().into_string().unwrap_or_else(|| value.to_string()),
                )
            };
            Ok(Kind::Copy {
                query: as_statement(query),
                output,
                options: copy.options.into_iter().map(option).collect(),
            })
        }
        Sql::CreateExternalTable(table) => {
            let is_detected = |(name, value): &(String, ast::Value)| {
                name.ends_with("has_header") && value.to_string().contains("true")
            };
            let ([location], [], true) =
                (table.locations.as_slice(), table.columns.as_slice(), table.options.iter().all(is_detected))
            else {
                return Err(Error::input(
                    "an external table takes one LOCATION, and no columns or OPTIONS: types are detected, and credentials come from \
                     the environment. For more, use CREATE VIEW … AS SELECT … FROM read_csv('path', option => value)",
                ));
            };
            let mut view = parse_sql(
                [
                    unplaced([word("CREATE"), word("VIEW"), word("v"), word("AS")]),
                    select_all(),
                    unplaced([text(location)]),
                ]
                .concat(),
            )?;
            if let Sql::Statement(inner) = &mut view
                && let ast::Statement::CreateView(view) = inner.as_mut()
            {
                (view.name, view.or_replace, view.if_not_exists) =
                    (table.name, table.or_replace, table.if_not_exists);
            }
            Ok(Kind::Other(view))
        }
        Sql::Explain(explain) if !is_query(&explain.statement) => Err(Error::input("EXPLAIN takes a query")),
        sql => Ok(Kind::Other(sql)),
    }
}

/// In `CREATE TABLE`, the parser takes a column named `index` or `key` for one of MySQL's indexes.
fn with_quoted_columns(mut tokens: Vec<TokenWithSpan>) -> Vec<TokenWithSpan> {
    let head = tokens.iter().take_while(|token| token.token != Token::LParen).count();
    let has = |word: &str| tokens[..head].iter().any(|token| is_word(&token.token, word));
    if !is_word(&tokens[0].token, "CREATE") || !has("TABLE") || has("AS") {
        return tokens;
    }
    let (mut depth, mut starts_column) = (0, false);
    for TokenWithSpan { token, .. } in &mut tokens[head..] {
        let keyword = ["index", "key", "fulltext", "spatial"].into_iter().find(|word| is_word(token, word));
        if let Some(name) = keyword.filter(|_| starts_column) {
            *token = Token::make_word(name, Some('"'));
        }
        depth += i32::from(*token == Token::LParen) - i32::from(*token == Token::RParen);
        starts_column = depth == 1 && matches!(token, Token::LParen | Token::Comma);
        if depth == 0 {
            break;
        }
    }
    tokens
}
