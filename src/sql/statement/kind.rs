//! What a statement asks for.

use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

use super::compose::{parse_sql, text, unplaced, word};
use crate::Result;
use crate::files::Output;
use crate::sql::syntax::Sql;
use crate::train::TrainOptions;

#[derive(Clone, Debug)]
pub(in crate::sql) enum Kind {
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::sql) enum IfExists {
    Fail,
    AddVersion,
    Skip,
}

/// `IF NO WORSE ON table BY metric WITHIN margin`.
#[derive(Clone, Debug)]
pub(in crate::sql) struct Gate {
    pub(super) table: Vec<TokenWithSpan>,
    pub(in crate::sql) metric: String,
    pub(in crate::sql) within: f64,
}

impl Gate {
    pub(super) const METRICS: [&str; 9] = [
        "rmse",
        "mae",
        "nlpd",
        "interval_score",
        "accuracy",
        "log_loss",
        "roc_auc",
        "brier_score",
        "poisson_deviance",
    ];

    /// The margin is a difference for logarithms and for shares, and otherwise a fraction.
    pub(in crate::sql) fn is_worse(&self, ours: f64, theirs: f64) -> bool {
        match self.metric.as_str() {
            "accuracy" | "roc_auc" => ours < theirs - self.within,
            "nlpd" | "log_loss" => ours > theirs + self.within,
            _ => ours > theirs * (1.0 + self.within),
        }
    }

    /// The query for one version's metric.
    pub(in crate::sql) fn query(&self, model: &str) -> Result<Sql> {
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
