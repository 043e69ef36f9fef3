//! The grammar of our own statements, which is tried ahead of DataFusion's.

use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

use super::compose::{parse_sql, select_all, unplaced, word};
use super::standard::other;
use super::{Gate, IfExists, Kind};
use crate::files::{ReadOptions, WriteOptions};
use crate::sql::syntax::{is_query, is_word, syntax};
use crate::train::GivenOptions;
use crate::{Error, Result, methods};

pub(super) fn parse(tokens: Vec<TokenWithSpan>) -> Result<Kind> {
    Cursor { tokens, at: 0 }.statement()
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
            .chain(&["strict"])
            .find(|name| self.eat_words(&format!("SET {name}")))
        {
            if !self.eat(&Token::Eq) {
                self.require("TO")?;
            }
            Kind::Set { name: name.to_string(), value: self.value("a value")? }
        } else if (self.eat_words("DESCRIBE") || self.eat_words("DESC"))
            && !matches!(self.peek(), Token::LParen)
            && !["select", "with", "from"].iter().any(|start| is_word(self.peek(), start))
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
        let options = Box::new(methods::check_options(given)?);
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
            let error = self.expected(&format!("one of {}", Gate::METRICS.join(", ")));
            gate.metric = Some(self.value("a metric")?.to_lowercase())
                .filter(|name| Gate::METRICS.contains(&name.as_str()))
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
