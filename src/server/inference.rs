//! The types of parameters that a client leaves open, which PostgreSQL takes from the places where they stand.
//!
//! Left as text, a number would be compared and sorted as text.

use std::collections::HashMap;

use datafusion::arrow::datatypes::DataType;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};
use pgwire::api::Type;

use super::command::Command;
use super::parameters::{self, position};
use super::rows::postgresql_type;
use crate::Session;
use crate::notes::Notes;
use crate::sql::{Script, is_word};

/// If open parameters cannot be planned together, this many are tried one by one.
const MOST_TRIED_ALONE: usize = 32;

/// A statement, and a literal for each of its parameters: the value, or an example.
pub(super) struct Trial<'a> {
    pub(super) session: &'a Session,
    pub(super) script: &'a Script,
    pub(super) literals: Vec<Vec<Token>>,
}

fn parameter(token: &TokenWithSpan) -> Option<usize> {
    let Token::Placeholder(name) = &token.token else { return None };
    position(name.strip_prefix('$')?)
}

/// The parameter in `ANY ($1)` or `ALL ($1)`, if `tokens` start with that.
fn quantified(tokens: &[TokenWithSpan]) -> Option<usize> {
    let [word, open, inner, close, ..] = tokens else { return None };
    let is_quantifier = ["ANY", "ALL", "SOME"].iter().any(|name| is_word(&word.token, name));
    parameter(inner).filter(|_| is_quantifier && open.token == Token::LParen && close.token == Token::RParen)
}

/// The parameter and its type in `option => $1` or `option = $1`, for dgp's options that take no text.
fn option(tokens: &[TokenWithSpan], is_training: bool) -> Option<(usize, Type)> {
    let [TokenWithSpan { token: Token::Word(name), .. }, operator, value, ..] = tokens else { return None };
    let kind = match (name.value.to_lowercase().as_str(), &operator.token) {
        ("level", Token::RArrow) => Type::FLOAT8,
        ("horizon" | "folds" | "experts" | "expert_rows" | "seed" | "max_iterations", Token::RArrow) => {
            Type::INT8
        }
        ("latent" | "components" | "strict" | "p_value", Token::RArrow) => Type::BOOL,
        ("horizon" | "experts" | "expert_rows" | "seed" | "max_iterations", Token::Eq) if is_training => {
            Type::INT8
        }
        ("warm_start" | "promote", Token::Eq) if is_training => Type::BOOL,
        _ => return None,
    };
    Some((parameter(value)?, kind))
}

impl Trial<'_> {
    /// The type of each of the `open` parameters whose place tells one.
    pub(super) async fn infer(mut self, mut open: Vec<usize>) -> HashMap<usize, Type> {
        let (tokens, mut found) = (self.script.clone().into_tokens().concat(), HashMap::new());
        let start = |word: &str| tokens.iter().position(|token| is_word(&token.token, word));
        let training_options = start("OPTIONS").zip(start("AS")).map_or(0..0, |(first, last)| first..last);
        for (at, kind) in
            (0..tokens.len()).filter_map(|at| option(&tokens[at..], training_options.contains(&at)))
        {
            if open.contains(&at) {
                self.literals[at] = parameters::example(&kind);
                open.retain(|other| *other != at);
                found.insert(at, kind);
            }
        }
        if open.is_empty() {
            return found;
        }
        let mut unplanned = Vec::new();
        match self.plan(&open).await {
            Some(types) => found.extend(types),
            None => {
                for &at in open.iter().take(MOST_TRIED_ALONE) {
                    match self.plan(&[at]).await {
                        Some(types) => found.extend(types),
                        None => unplanned.push(at),
                    }
                }
            }
        }
        // Some places need a constant, such as those of `generate_series`. Where text will not do, a number may.
        if !unplanned.is_empty() && self.plan(&[]).await.is_none() {
            unplanned.iter().for_each(|&at| self.literals[at] = parameters::example(&Type::INT8));
            if self.plan(&[]).await.is_some() {
                found.extend(unplanned.into_iter().map(|at| (at, Type::INT8)));
            }
        }
        found
    }

    /// Plans the statement with only the `open` parameters as placeholders.
    async fn plan(&self, open: &[usize]) -> Option<HashMap<usize, Type>> {
        let bound = self.script.clone().bind(|name| {
            position(name).filter(|at| !open.contains(at)).and_then(|at| self.literals.get(at).cloned())
        });
        // An array's items have the type that one value would have in its place.
        let (tokens, mut arrays) = (bound.into_tokens().pop()?, Vec::new());
        let is_kept = |at: &usize| quantified(&tokens[*at..]).map(|array| arrays.push(array)).is_none();
        let tokens = (0..tokens.len()).filter(is_kept).map(|at| tokens[at].clone()).collect();
        let statement = match Command::parse(tokens).ok()? {
            Command::Sql(statement) => statement,
            _ => return Some(arrays.into_iter().map(|at| (at, Type::TEXT_ARRAY)).collect()),
        };
        // The statement's notes reach the client once, when it runs.
        let types = Notes::default().gather(self.session.placeholder_types(&statement)).await.ok()?;
        let typed = |(name, kind): (String, DataType)| {
            let at = position(name.trim_start_matches('$'))?;
            let kind = if arrays.contains(&at) { DataType::new_list(kind, true) } else { kind };
            Some((at, postgresql_type(&kind).ok()?))
        };
        Some(types.into_iter().filter_map(typed).collect())
    }
}

/// Whether a value in the text format could be something that text would not stand in for.
pub(super) fn may_need_a_type(value: &[u8]) -> bool {
    std::str::from_utf8(value).is_ok_and(|text| {
        text.trim().parse::<f64>().is_ok() || parameters::boolean(text).is_some() || text.starts_with('{')
    })
}

/// The types that such a value is read as, in a place of this type; the first that fits is meant.
pub(super) fn readings(kind: &Type) -> Vec<Type> {
    match *kind {
        Type::INT2 | Type::INT4 | Type::INT8 => vec![Type::INT8, Type::NUMERIC],
        Type::FLOAT4 | Type::FLOAT8 | Type::NUMERIC | Type::BOOL => vec![kind.clone()],
        _ if kind.name().starts_with('_') => vec![kind.clone()],
        _ => Vec::new(),
    }
}
