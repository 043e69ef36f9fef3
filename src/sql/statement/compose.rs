//! Queries put together from tokens, so that no value is ever read as SQL.

use datafusion::sql::parser::{DFParser, DFParserBuilder};
use datafusion::sql::sqlparser::ast::{self, Query};
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

use crate::Result;
use crate::sql::syntax::{MOST_NESTING, Sql, is_word, syntax};

pub(super) fn word(name: &str) -> Token {
    Token::make_word(name, None)
}

pub(super) fn text(value: &str) -> Token {
    Token::SingleQuotedString(value.to_string())
}

pub(super) fn unplaced<const N: usize>(tokens: [Token; N]) -> Vec<TokenWithSpan> {
    tokens.map(TokenWithSpan::wrap).into()
}

pub(super) fn select_all() -> Vec<TokenWithSpan> {
    unplaced([word("SELECT"), Token::Mul, word("FROM")])
}

/// `SELECT * FROM relation`.
pub(in crate::sql) fn select_from(relation: ast::TableFactor) -> Result<Box<Query>> {
    let mut query =
        parser([select_all(), unplaced([word("t")])].concat())?.parser.parse_query().map_err(syntax)?;
    if let ast::SetExpr::Select(select) = query.body.as_mut() {
        select.from[0].relation = relation;
    }
    Ok(query)
}

pub(in crate::sql) fn table_factor(
    name: ast::ObjectName,
    arguments: Option<Vec<ast::FunctionArg>>,
) -> ast::TableFactor {
    ast::TableFactor::Table {
        name,
        alias: None,
        args: arguments.map(|args| ast::TableFunctionArgs { args, settings: None }),
        with_hints: Vec::new(),
        version: None,
        with_ordinality: false,
        partitions: Vec::new(),
        json_path: None,
        sample: None,
        index_hints: Vec::new(),
    }
}

pub(in crate::sql) fn as_statement(query: Box<Query>) -> Sql {
    Sql::Statement(Box::new(ast::Statement::Query(query)))
}

fn parser(tokens: Vec<TokenWithSpan>) -> Result<DFParser<'static>> {
    // The parser recurses a few times for each level of nesting.
    Ok(DFParserBuilder::new(tokens).with_recursion_limit(4 * MOST_NESTING).build()?)
}

/// `FROM t WHERE …` stands for `SELECT * FROM t WHERE …`. The parser takes only a few clauses after such a start.
fn with_implied_select(tokens: Vec<TokenWithSpan>) -> Vec<TokenWithSpan> {
    let lacks_select = |query: &[TokenWithSpan]| {
        let mut depth = 0;
        let mut outermost = query.iter().map_while(|token| {
            depth += i32::from(token.token == Token::LParen) - i32::from(token.token == Token::RParen);
            let ends = ["union", "except", "intersect"].iter().any(|word| is_word(&token.token, word));
            (depth > 0 || (depth == 0 && !ends)).then_some((depth, &token.token))
        });
        !outermost.any(|(depth, token)| depth == 0 && is_word(token, "select"))
    };
    let mut whole = Vec::with_capacity(tokens.len());
    for (at, token) in tokens.iter().enumerate() {
        let starts_query =
            at == 0 || tokens[at - 1].token == Token::LParen || is_word(&tokens[at - 1].token, "as");
        if starts_query && is_word(&token.token, "from") && lacks_select(&tokens[at..]) {
            whole.extend([word("SELECT"), Token::Mul].map(|implied| TokenWithSpan::new(implied, token.span)));
        }
        whole.push(token.clone());
    }
    whole
}

pub(super) fn parse_sql(tokens: Vec<TokenWithSpan>) -> Result<Sql> {
    parser(with_implied_select(tokens))?
        .parse_statements()?
        .pop_front()
        .ok_or_else(|| syntax("expected a query"))
}
