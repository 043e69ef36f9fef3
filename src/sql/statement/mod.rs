//! One parsed statement: one of ours, or else DataFusion's.

mod compose;
mod grammar;
mod kind;
mod mistakes;
mod standard;

pub(super) use compose::{as_statement, select_from, table_factor};
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};
pub(super) use kind::{Gate, IfExists, Kind};

use crate::sql::syntax::{is_word, syntax};
use crate::{ErrorKind, Result};

/// One parsed statement.
#[derive(Clone, Debug)]
pub(crate) struct Statement {
    pub(crate) line: u64,
    /// Its first words, such as `CREATE MODEL`, with none of its values.
    pub(crate) command: String,
    pub(super) kind: Kind,
}

impl Statement {
    pub(crate) fn parse(tokens: Vec<TokenWithSpan>) -> Result<Self> {
        let line = tokens[0].span.start.line;
        let starts = |words: &&str| tokens.iter().take(5).any(|token| is_word(&token.token, words));
        let verb = match &tokens[0].token {
            Token::Word(word) if !["with", "from"].iter().any(|start| is_word(&tokens[0].token, start)) => {
                word.value.to_uppercase()
            }
            _ => "SELECT".to_string(),
        };
        let has_object =
            ["ALTER", "CREATE", "DROP", "PROMOTE", "ROLLBACK", "PRUNE", "SHOW"].contains(&verb.as_str());
        let object = ["MODEL", "MODELS", "VIEW", "TABLE", "SCHEMA", "INDEX"]
            .into_iter()
            .find(starts)
            .filter(|_| has_object);
        let command = object.map_or(verb.clone(), |object| format!("{verb} {object}"));
        if let Some(advice) = mistakes::of_bigquery(&tokens) {
            return Err(syntax(advice));
        }
        let remedy = mistakes::remedy(&tokens);
        let kind = grammar::parse(tokens).map_err(|error| match remedy {
            Some(remedy) if error.kind() == ErrorKind::Syntax => syntax(format!("{error}; {remedy}")),
            _ => error,
        })?;
        Ok(Self { line, command, kind })
    }
}
