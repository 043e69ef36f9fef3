//! Our statements, parsed ahead of DataFusion's.

use datafusion::sql::parser::{self as datafusion_ast, CopyToSource, DFParser, DFParserBuilder};
use datafusion::sql::sqlparser::ast::{self, Query};
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

use super::script::{MOST_NESTING, is_word, syntax};
use crate::files::{Output, ReadOptions, WriteOptions};
use crate::train::{GivenOptions, TrainOptions};
use crate::{Error, Result};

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
    /// One of the options for reading and writing files.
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

fn word(name: &str) -> Token {
    Token::make_word(name, None)
}

fn text(value: &str) -> Token {
    Token::SingleQuotedString(value.to_string())
}

fn unplaced<const N: usize>(tokens: [Token; N]) -> Vec<TokenWithSpan> {
    tokens.map(TokenWithSpan::wrap).into()
}

fn select_all() -> Vec<TokenWithSpan> {
    unplaced([word("SELECT"), Token::Mul, word("FROM")])
}

/// `SELECT * FROM relation`.
pub(super) fn select_from(relation: ast::TableFactor) -> Result<Box<Query>> {
    let mut query =
        parser([select_all(), unplaced([word("t")])].concat())?.parser.parse_query().map_err(syntax)?;
    if let ast::SetExpr::Select(select) = query.body.as_mut() {
        select.from[0].relation = relation;
    }
    Ok(query)
}

pub(super) fn table_factor(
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

fn as_statement(query: Box<Query>) -> Sql {
    Sql::Statement(Box::new(ast::Statement::Query(query)))
}

pub(super) fn is_query(sql: &Sql) -> bool {
    matches!(sql, Sql::Statement(inner) if matches!(**inner, ast::Statement::Query(_)))
}

fn parser(tokens: Vec<TokenWithSpan>) -> Result<DFParser<'static>> {
    // The parser recurses a few times for each level of nesting.
    Ok(DFParserBuilder::new(tokens).with_recursion_limit(4 * MOST_NESTING).build()?)
}

fn parse_sql(tokens: Vec<TokenWithSpan>) -> Result<Sql> {
    parser(tokens)?.parse_statements()?.pop_front().ok_or_else(|| syntax("expected a query"))
}

impl Statement {
    pub(crate) fn parse(tokens: Vec<TokenWithSpan>) -> Result<Self> {
        let line = tokens[0].span.start.line;
        let starts = |words: &&str| tokens.iter().take(5).any(|token| is_word(&token.token, words));
        let verb = match &tokens[0].token {
            Token::Word(word) if !is_word(&tokens[0].token, "with") => word.value.to_uppercase(),
            _ => "SELECT".to_string(),
        };
        let has_object = ["CREATE", "DROP", "PROMOTE", "ROLLBACK", "PRUNE", "SHOW"].contains(&verb.as_str());
        let object =
            ["MODEL", "MODELS", "VIEW", "TABLE", "SCHEMA"].into_iter().find(starts).filter(|_| has_object);
        let command = object.map_or(verb.clone(), |object| format!("{verb} {object}"));
        Ok(Self { line, command, kind: Cursor { tokens, at: 0 }.statement()? })
    }
}

struct Cursor {
    tokens: Vec<TokenWithSpan>,
    at: usize,
}

impl Cursor {
    fn peek(&self) -> &Token {
        self.tokens.get(self.at).map_or(&Token::EOF, |token| &token.token)
    }

    fn rest(&self) -> Vec<TokenWithSpan> {
        self.tokens[self.at..].to_vec()
    }

    fn expected(&self, what: &str) -> Error {
        let place = self.tokens[self.at.min(self.tokens.len() - 1)].span.start;
        syntax(format!("expected {what}, found {}{place}", self.peek()))
    }

    fn eat(&mut self, token: &Token) -> bool {
        let found = self.peek() == token;
        self.at += usize::from(found);
        found
    }

    /// Takes all of `words`, or none.
    fn eat_words(&mut self, words: &str) -> bool {
        let words: Vec<_> = words.split(' ').collect();
        let next = self.tokens.get(self.at..self.at + words.len());
        let found =
            next.is_some_and(|next| next.iter().zip(&words).all(|(token, word)| is_word(&token.token, word)));
        self.at += if found { words.len() } else { 0 };
        found
    }

    fn require(&mut self, words: &str) -> Result<()> {
        if self.eat_words(words) { Ok(()) } else { Err(self.expected(words)) }
    }

    /// A word, a quoted text or a number, as text.
    fn value(&mut self, what: &str) -> Result<String> {
        let sign = if self.eat(&Token::Minus) { "-" } else { "" };
        let value = match self.peek() {
            Token::Word(word) => word.value.clone(),
            Token::SingleQuotedString(text) | Token::Number(text, _) => text.clone(),
            _ => return Err(self.expected(what)),
        };
        self.at += 1;
        Ok(format!("{sign}{value}"))
    }

    fn number<T: std::str::FromStr>(&mut self, what: &str) -> Result<T> {
        let error = self.expected(what);
        self.value(what)?.parse().map_err(|_| error)
    }

    fn model(&mut self) -> Result<String> {
        self.value("a model's name or 'path'")
    }

    fn end(&self, kind: Kind) -> Result<Kind> {
        if self.at == self.tokens.len() { Ok(kind) } else { Err(self.expected("the end of the statement")) }
    }

    fn statement(mut self) -> Result<Kind> {
        let kind = if self.eat_words("CREATE MODEL") {
            return self.create_model(IfExists::Fail);
        } else if self.eat_words("CREATE OR REPLACE MODEL") {
            return self.create_model(IfExists::AddVersion);
        } else if self.eat_words("ASSERT") {
            return self.assertion();
        } else if self.eat_words("DROP MODEL") {
            Kind::DropModel { if_exists: self.eat_words("IF EXISTS"), model: self.model()? }
        } else if self.eat_words("SHOW MODELS") {
            Kind::ShowModels
        } else if self.eat_words("PROMOTE MODEL") {
            Kind::Promote {
                model: self.model()?,
                gate: self.eat_words("IF").then(|| self.gate()).transpose()?,
            }
        } else if self.eat_words("ROLLBACK MODEL") {
            Kind::RollBack { model: self.model()? }
        } else if self.eat_words("PRUNE MODEL") {
            let model = self.model()?;
            self.require("KEEP")?;
            Kind::Prune { model, keep: self.number("how many versions to keep")? }
        } else if let Some(name) = ReadOptions::NAMES
            .iter()
            .chain(WriteOptions::NAMES)
            .find(|name| self.eat_words(&format!("SET {name}")))
        {
            if !self.eat(&Token::Eq) {
                self.require("TO")?;
            }
            Kind::Set { name: name.to_string(), value: self.value("a value")? }
        } else if (self.eat_words("DESCRIBE") || self.eat_words("DESC"))
            && !matches!(self.peek(), Token::LParen)
            && !is_word(self.peek(), "select")
            && !is_word(self.peek(), "with")
        {
            // As a query, it can describe a path or a prediction too.
            return other([unplaced([word("DESCRIBE")]), select_all(), self.rest()].concat());
        } else {
            return other(self.tokens);
        };
        self.end(kind)
    }

    fn create_model(mut self, mut if_exists: IfExists) -> Result<Kind> {
        if self.eat_words("IF NOT EXISTS") {
            if if_exists == IfExists::AddVersion {
                return Err(syntax("use either OR REPLACE or IF NOT EXISTS, not both"));
            }
            if_exists = IfExists::Skip;
        }
        let (model, mut given) = (self.model()?, GivenOptions::default());
        if !self.eat_words("OPTIONS") || !self.eat(&Token::LParen) {
            return Err(self.expected("OPTIONS (target = 'column')"));
        }
        while !self.eat(&Token::RParen) {
            let name = self.value("an option's name")?.to_lowercase();
            self.eat(&Token::Eq);
            given.insert(&name, self.values()?)?;
            if !self.eat(&Token::Comma) && *self.peek() != Token::RParen {
                return Err(self.expected("a comma or a closing parenthesis"));
            }
        }
        let options = Box::new(TrainOptions::check(given)?);
        self.require("AS")?;
        let query = parse_sql(self.rest())?;
        if is_query(&query) {
            Ok(Kind::CreateModel { model, if_exists, options, query })
        } else {
            Err(self.expected("a query"))
        }
    }

    /// One value, or a list of them in brackets or parentheses.
    fn values(&mut self) -> Result<Vec<String>> {
        self.eat_words("ARRAY");
        let Some((_, close)) = [(Token::LBracket, Token::RBracket), (Token::LParen, Token::RParen)]
            .into_iter()
            .find(|(open, _)| self.eat(open))
        else {
            return Ok(vec![self.value("a value")?]);
        };
        let mut values = Vec::new();
        while !self.eat(&close) {
            values.push(self.value("a value")?);
            self.eat(&Token::Comma);
        }
        Ok(values)
    }

    fn assertion(self) -> Result<Kind> {
        let mut condition = self.rest();
        let mut message = "the condition is not true".to_string();
        if let [.., keyword, last] = condition.as_slice()
            && let (true, Token::SingleQuotedString(given)) = (is_word(&keyword.token, "as"), &last.token)
        {
            message = given.clone();
            condition.truncate(condition.len() - 2);
        }
        let query = parse_sql(
            [unplaced([word("SELECT"), Token::LParen]), condition, unplaced([Token::RParen])].concat(),
        )?;
        Ok(Kind::Assert { query, message })
    }

    fn gate(&mut self) -> Result<Gate> {
        self.require("NO WORSE ON")?;
        let (start, mut depth) = (self.at, 0);
        while self.at < self.tokens.len()
            && (depth > 0 || !(is_word(self.peek(), "by") || is_word(self.peek(), "within")))
        {
            depth += i32::from(*self.peek() == Token::LParen) - i32::from(*self.peek() == Token::RParen);
            self.at += 1;
        }
        if self.at == start {
            return Err(self.expected("a table, a 'path' or a (query)"));
        }
        let mut gate =
            Gate { table: self.tokens[start..self.at].to_vec(), metric: "rmse".into(), within: 0.0 };
        if self.eat_words("BY") {
            let error = self.expected("rmse, mae or nlpd");
            gate.metric = Some(self.value("a metric")?.to_lowercase())
                .filter(|name| ["rmse", "mae", "nlpd"].contains(&name.as_str()))
                .ok_or(error)?;
        }
        if self.eat_words("WITHIN") {
            let error = self.expected("a margin such as 0.02");
            gate.within = self
                .number("a margin such as 0.02")
                .ok()
                .filter(|margin: &f64| margin.is_finite())
                .ok_or(error)?;
        }
        gate.query("model").map(|_| gate)
    }
}

/// DataFusion's statements. Those that read or write files go through our readers and writers.
fn other(tokens: Vec<TokenWithSpan>) -> Result<Kind> {
    match parse_sql(tokens)? {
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
                (view.name, view.or_replace) = (table.name, table.or_replace || table.if_not_exists);
            }
            Ok(Kind::Other(view))
        }
        Sql::Explain(explain) if !is_query(&explain.statement) => Err(Error::input("EXPLAIN takes a query")),
        sql => Ok(Kind::Other(sql)),
    }
}
