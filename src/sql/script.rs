//! SQL text as tokens: limits, parameters, and the split into statements.
//!
//! A parameter's value becomes one token, or part of one, after the text is tokenised. So whatever it
//! contains, it is never read as SQL.

use std::collections::{BTreeMap, BTreeSet};

use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan, Tokenizer};

use super::Statement;
use super::syntax::{MOST_NESTING, is_word, syntax};
use crate::error::{Condition, suggestion};
use crate::{Error, Result};

pub(crate) const MOST_BYTES: usize = 16 << 20;
/// Operators, joins and unions on the way to any one term.
const MOST_CHAIN: usize = 1000;

/// The statements of a text without parameters.
pub(crate) fn parse_script(text: &str) -> Result<Vec<Statement>> {
    Script::new(text)?.statements()
}

/// Each statement's tokens, without blanks and comments.
#[derive(Clone)]
pub(crate) struct Script(Vec<Vec<TokenWithSpan>>);

impl Script {
    pub(crate) fn new(text: &str) -> Result<Self> {
        if text.len() > MOST_BYTES {
            return Err(Error::input(format!(
                "the SQL is longer than the limit of {} MiB; put its data in a file",
                MOST_BYTES >> 20
            ))
            .with_condition(Condition::TooLong));
        }
        let mut tokens = Tokenizer::new(&GenericDialect, text.trim_start_matches('\u{feff}'))
            .tokenize_with_location()
            .map_err(syntax)?;
        tokens.retain(|token| !matches!(token.token, Token::Whitespace(_)));
        let statements =
            tokens.split(|token| token.token == Token::SemiColon).filter(|tokens| !tokens.is_empty());
        statements
            .map(|tokens| check_depth(tokens).map(|()| tokens.to_vec()))
            .collect::<Result<_>>()
            .map(Self)
    }

    pub(crate) fn statements(self) -> Result<Vec<Statement>> {
        self.0.into_iter().map(Statement::parse).collect()
    }

    pub(crate) fn into_tokens(self) -> Vec<Vec<TokenWithSpan>> {
        self.0
    }

    /// Replaces each `$name` or `${name}` for which `tokens_of` has an answer.
    pub(crate) fn bind(mut self, mut tokens_of: impl FnMut(&str) -> Option<Vec<Token>>) -> Self {
        for statement in &mut self.0 {
            let (mut bound, mut at) = (Vec::with_capacity(statement.len()), 0);
            while at < statement.len() {
                let found =
                    placeholder(&statement[at..]).and_then(|(name, length)| Some((tokens_of(name)?, length)));
                let (tokens, length) = found.unwrap_or_else(|| (vec![statement[at].token.clone()], 1));
                bound.extend(tokens.into_iter().map(|token| TokenWithSpan::new(token, statement[at].span)));
                at += length;
            }
            *statement = bound;
        }
        self
    }

    /// Lets a pipeline whose parameters all have defaults run as plain SQL.
    pub(crate) fn with_declared_parameters(self) -> Result<Self> {
        let is_pipeline = self.0.iter().any(|tokens| is_word(&tokens[0].token, "param"));
        if is_pipeline { self.with_parameters(&BTreeMap::new()) } else { Ok(self) }
    }

    /// Binds a pipeline's parameters, as values and within quoted text. `PARAM name DEFAULT value`
    /// supplies those that are not given. Every missing one is named.
    pub(crate) fn with_parameters(mut self, given: &BTreeMap<String, String>) -> Result<Self> {
        let mut parameters = Parameters { values: given.clone(), named: BTreeSet::new() };
        for declaration in self.0.extract_if(.., |tokens| is_word(&tokens[0].token, "param")) {
            parameters.declare(&declaration)?;
        }
        for token in self.0.iter_mut().flatten() {
            if let Token::SingleQuotedString(text) = &mut token.token {
                *text = parameters.interpolate(text)?;
            }
        }
        let bound = self.bind(|name| {
            let is_positional = name.starts_with(|first: char| first.is_ascii_digit());
            (!is_positional)
                .then(|| parameters.get(name))
                .flatten()
                .map(|value| vec![Token::SingleQuotedString(value)])
        });
        let missing: Vec<_> =
            parameters.named.iter().filter(|name| !parameters.values.contains_key(*name)).collect();
        let unused = given.keys().filter(|name| !parameters.named.contains(*name));
        if let Some(first) = missing.first() {
            let names = missing.iter().map(|name| format!("`{name}`")).collect::<Vec<_>>().join(", ");
            return Err(Error::input(format!("no value for {names}; give each as --param {first}=VALUE")));
        }
        for name in unused {
            log::warn!(
                "the pipeline has no parameter `{name}`{}",
                suggestion(name, parameters.named.iter().map(String::as_str))
            );
        }
        Ok(bound)
    }
}

/// The name of the placeholder that `tokens` start with, and how many tokens it takes.
fn placeholder(tokens: &[TokenWithSpan]) -> Option<(&str, usize)> {
    let Token::Placeholder(text) = &tokens[0].token else { return None };
    match (text.strip_prefix('$')?, tokens.get(1..4)) {
        ("", Some([open, name, close])) if open.token == Token::LBrace && close.token == Token::RBrace => {
            match &name.token {
                Token::Word(word) => Some((&word.value, 4)),
                _ => None,
            }
        }
        ("", _) => None,
        (name, _) => Some((name, 1)),
    }
}

struct Parameters {
    values: BTreeMap<String, String>,
    /// Those that the script declares or uses.
    named: BTreeSet<String>,
}

impl Parameters {
    fn get(&mut self, name: &str) -> Option<String> {
        self.named.insert(name.to_string());
        self.values.get(name).cloned()
    }

    fn declare(&mut self, declaration: &[TokenWithSpan]) -> Result<()> {
        let malformed = || {
            syntax(format!("line {}: expected PARAM name [DEFAULT 'value']", declaration[0].span.start.line))
        };
        let tokens: Vec<&Token> = declaration.iter().map(|token| &token.token).collect();
        let [_, Token::Word(name), rest @ ..] = tokens.as_slice() else { return Err(malformed()) };
        self.named.insert(name.value.clone());
        let default = match rest {
            [] => return Ok(()),
            [word, ..] if !is_word(word, "default") => return Err(malformed()),
            [_, Token::SingleQuotedString(text)] => self.interpolate(text)?,
            [_, Token::Number(number, _)] => number.clone(),
            [_, Token::Minus, Token::Number(number, _)] => format!("-{number}"),
            _ => return Err(malformed()),
        };
        self.values.entry(name.value.clone()).or_insert(default);
        Ok(())
    }

    /// Fills in `${name}`, and `$name` too where the parameter is known or the text is a path.
    fn interpolate(&mut self, text: &str) -> Result<String> {
        let is_name = |letter: char| letter.is_alphanumeric() || letter == '_';
        let (is_path, mut pieces) = (text.contains('/') && !text.contains(' '), text.split('$'));
        let mut filled = pieces.next().unwrap_or_default().to_string();
        for piece in pieces {
            let braced = piece.strip_prefix('{').and_then(|rest| rest.split_once('}'));
            let (name, rest) = braced.unwrap_or_else(|| {
                piece.split_at(piece.find(|letter| !is_name(letter)).unwrap_or(piece.len()))
            });
            let well_formed = name.starts_with(|first: char| first.is_alphabetic() || first == '_')
                && name.chars().all(is_name);
            if !well_formed || !(braced.is_some() || is_path || self.values.contains_key(name)) {
                filled.extend(["$", piece]);
                continue;
            }
            let value = self.get(name);
            // Inside a path a value names one place. Only a path's start may be anything.
            let strays = |value: &String| {
                value.is_empty()
                    || value.contains(['*', '?', '['])
                    || value.split(['/', '\\']).any(|part| part == ".." || part == ".")
            };
            if is_path && !filled.is_empty() && value.as_ref().is_some_and(strays) {
                return Err(Error::input(format!(
                    "the parameter `{name}` is part of the path '{text}', so it cannot be empty or hold `..` or a wildcard"
                )));
            }
            filled.extend([value.as_deref().unwrap_or_default(), rest]);
        }
        Ok(filled)
    }
}

/// Planning recurses through the statement, so its depth is bounded before anything else sees it.
fn check_depth(tokens: &[TokenWithSpan]) -> Result<()> {
    use Keyword::{AND, EXCEPT, INTERSECT, IS, JOIN, LIKE, OR, UNION, WHEN};
    // For each open parenthesis: the operators since the last comma, and the joins and unions.
    let mut levels = vec![(0, 0)];
    for token in tokens {
        let level = levels.len() - 1;
        match &token.token {
            Token::LParen | Token::LBracket | Token::LBrace => levels.push((0, 0)),
            Token::RParen | Token::RBracket | Token::RBrace => levels.truncate(level.max(1)),
            Token::Comma => levels[level].0 = 0,
            Token::Word(word) if word.keyword == WHEN => levels[level].0 = 0,
            Token::Word(word) if [JOIN, UNION, INTERSECT, EXCEPT].contains(&word.keyword) => {
                levels[level] = (0, levels[level].1 + 1)
            }
            Token::Word(word) => levels[level].0 += usize::from([AND, OR, IS, LIKE].contains(&word.keyword)),
            Token::Number(..)
            | Token::SingleQuotedString(_)
            | Token::Placeholder(_)
            | Token::Period
            | Token::Eq => {}
            _ => levels[level].0 += 1,
        }
        let problem = if levels.len() > MOST_NESTING + 1 {
            format!("is nested deeper than the limit of {MOST_NESTING} parentheses; use WITH or a view")
        } else if levels.iter().map(|(operators, joins)| operators + joins).sum::<usize>() > MOST_CHAIN {
            format!(
                "chains more than the limit of {MOST_CHAIN} operators, joins or unions; use IN (…), VALUES or a table"
            )
        } else {
            continue;
        };
        return Err(Error::input(format!("line {}: the statement {problem}", token.span.start.line)));
    }
    Ok(())
}
