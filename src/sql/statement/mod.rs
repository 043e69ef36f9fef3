//! One parsed statement: one of ours, or else DataFusion's.

mod compose;
mod grammar;
mod standard;

use datafusion::sql::parser as datafusion_ast;
use datafusion::sql::sqlparser::ast;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

use super::script::is_word;
use crate::Result;
use crate::files::Output;
use crate::train::TrainOptions;
use compose::{parse_sql, text, unplaced, word};
pub(super) use compose::{select_from, table_factor};

/// One parsed statement.
#[derive(Clone, Debug)]
pub(crate) struct Statement {
    pub(crate) line: u64,
    /// Its first words, such as `CREATE MODEL`, with none of its values.
    pub(crate) command: String,
    pub(super) kind: Kind,
}

#[derive(Clone, Debug)]
pub(super) enum Kind {
    CreateModel {
        model: String,
        if_exists: IfExists,
        options: Box<TrainOptions>,
        query: Sql,
    },
    DropModel {
        model: String,
        if_exists: bool,
    },
    ShowModels,
    Promote {
        model: String,
        gate: Option<Gate>,
    },
    RollBack {
        model: String,
    },
    Prune {
        model: String,
        keep: usize,
    },
    Assert {
        query: Sql,
        message: String,
    },
    Copy {
        query: Sql,
        output: Output,
        options: Vec<(String, String)>,
    },
    /// `strict`, or one of the options for reading and writing files.
    Set {
        name: String,
        value: String,
    },
    /// Anything that DataFusion plans.
    Other(Sql),
}

pub(super) type Sql = datafusion_ast::Statement;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum IfExists {
    Fail,
    AddVersion,
    Skip,
}

/// `IF NO WORSE ON table BY metric WITHIN share`.
#[derive(Clone, Debug)]
pub(super) struct Gate {
    table: Vec<TokenWithSpan>,
    pub(super) metric: String,
    pub(super) within: f64,
}

impl Gate {
    /// The query for one version's metric.
    pub(super) fn query(&self, model: &str) -> Result<Sql> {
        let call = [
            word("SELECT"),
            word(&self.metric),
            word("FROM"),
            word("evaluate"),
            Token::LParen,
            text(model),
            Token::Comma,
        ];
        parse_sql([unplaced(call), self.table.clone(), unplaced([Token::RParen])].concat())
    }
}

pub(super) fn is_query(sql: &Sql) -> bool {
    matches!(sql, Sql::Statement(inner) if matches!(**inner, ast::Statement::Query(_)))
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
        let has_object = ["CREATE", "DROP", "PROMOTE", "ROLLBACK", "PRUNE", "SHOW"].contains(&verb.as_str());
        let object =
            ["MODEL", "MODELS", "VIEW", "TABLE", "SCHEMA"].into_iter().find(starts).filter(|_| has_object);
        let command = object.map_or(verb.clone(), |object| format!("{verb} {object}"));
        Ok(Self { line, command, kind: grammar::parse(tokens)? })
    }
}
