//! Who answers a statement: the connection itself, the catalogue, or the session.

use datafusion::sql::sqlparser::ast::Query;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

use super::copy::Transfer;
use super::failure::{Answer, Failure};
use super::words::Words;
use super::{catalogue, dialect, settings};
use crate::sql::{Script, Statement, is_word};

pub(super) enum Command {
    Empty,
    Control(Control),
    Catalogue(Box<Query>),
    Transfer(Box<Transfer>),
    Sql(Box<Statement>),
}

/// PostgreSQL's statements about the connection. A missing name stands for `ALL`.
pub(super) enum Control {
    Begin {
        read_only: Option<bool>,
    },
    Commit,
    Rollback,
    /// Such as `SAVEPOINT` or `UNLISTEN`, by its tag.
    Ignored(&'static str),
    RollbackToSavepoint,
    /// A missing value stands for `DEFAULT`.
    Set {
        name: &'static str,
        value: Option<String>,
    },
    ResetAll,
    Show(&'static str),
    Discard,
    /// The statement is for the session, in case the name came from SQL's `PREPARE`.
    Deallocate(Option<(String, Box<Statement>)>),
    Declare {
        name: String,
        is_held: bool,
        query: Box<Command>,
    },
    Fetch {
        name: String,
        count: usize,
    },
    Close(Option<String>),
}

impl Command {
    pub(super) fn parse_all(script: Script) -> Answer<Vec<Self>> {
        script.into_tokens().into_iter().map(Self::parse).collect()
    }

    pub(super) fn parse(mut tokens: Vec<TokenWithSpan>) -> Answer<Self> {
        if let Some(control) = Words::new(&tokens).control()? {
            return Ok(Self::Control(control));
        }
        dialect::drop_database_name(&mut tokens);
        if let Some(transfer) = Transfer::parse(&tokens)? {
            return Ok(Self::Transfer(Box::new(transfer)));
        }
        if catalogue::is_asked(&tokens) {
            return catalogue::parse(tokens).map(Self::Catalogue);
        }
        Ok(Self::Sql(Box::new(Statement::parse(tokens)?)))
    }

    /// Whether it is for reading rows, and so may start before the client says to execute it.
    pub(super) fn is_query(&self) -> bool {
        match self {
            Self::Sql(statement) => statement.is_query(),
            other => matches!(other, Self::Catalogue(_)),
        }
    }

    /// Whether it may run in a transaction that has failed.
    pub(super) fn ends_failure(&self) -> bool {
        use Control::{Commit, Rollback, RollbackToSavepoint};
        matches!(self, Self::Empty | Self::Control(Commit | Rollback | RollbackToSavepoint))
    }
}

impl Words<'_> {
    fn name_or_all(&mut self) -> Answer<Option<String>> {
        if self.take(&["ALL"]) { Ok(None) } else { self.name().map(Some) }
    }

    /// One of PostgreSQL's settings that the server knows. Any other is left to the session.
    fn setting(&mut self) -> Option<&'static str> {
        if self.take(&["TIME ZONE"]) {
            settings::named("timezone")
        } else if self.take(&["TRANSACTION ISOLATION LEVEL"]) {
            settings::named("transaction_isolation")
        } else {
            settings::named(&self.name().ok()?)
        }
    }

    fn control(mut self) -> Answer<Option<Control>> {
        let control = if self.take(&["ROLLBACK MODEL"]) {
            return Ok(None);
        } else if self.take(&["BEGIN", "START TRANSACTION"]) {
            return Ok(Some(Control::Begin { read_only: self.read_only() }));
        } else if self.take(&["SET TRANSACTION", "SET LOCAL TRANSACTION", "SET SESSION TRANSACTION"]) {
            return Ok(Some(self.set_mode(settings::READ_ONLY)));
        } else if self.take(&["SET SESSION CHARACTERISTICS"]) {
            return Ok(Some(self.set_mode(settings::READ_ONLY_BY_DEFAULT)));
        } else if self.take(&["UNLISTEN"]) {
            self.next();
            Control::Ignored("UNLISTEN")
        } else if self.take(&["COMMIT", "END"]) {
            self.take(&["WORK", "TRANSACTION"]);
            Control::Commit
        } else if self.take(&["ROLLBACK", "ABORT"]) {
            self.take(&["WORK", "TRANSACTION"]);
            if self.take(&["TO SAVEPOINT", "TO"]) {
                self.name().map(|_| Control::RollbackToSavepoint)?
            } else {
                Control::Rollback
            }
        } else if self.take(&["SAVEPOINT"]) {
            self.name().map(|_| Control::Ignored("SAVEPOINT"))?
        } else if self.take(&["RELEASE SAVEPOINT", "RELEASE"]) {
            self.name().map(|_| Control::Ignored("RELEASE"))?
        } else if self.take(&["SET SESSION", "SET LOCAL", "SET"]) {
            return Ok(self.setting().map(|name| Control::Set { name, value: self.value() }));
        } else if self.take(&["RESET ALL"]) {
            Control::ResetAll
        } else if self.take(&["RESET"]) {
            return Ok(self.setting().map(|name| Control::Set { name, value: None }));
        } else if self.take(&["SHOW"]) {
            return Ok(self.setting().map(Control::Show));
        } else if self.take(&["DISCARD ALL"]) {
            Control::Discard
        } else if self.take(&["DEALLOCATE PREPARE", "DEALLOCATE"]) {
            match self.name_or_all()? {
                Some(name) => {
                    Control::Deallocate(Some((name, Box::new(Statement::parse(self.all.to_vec())?))))
                }
                None => Control::Deallocate(None),
            }
        } else if self.take(&["DECLARE"]) {
            return self.declare().map(Some);
        } else if self.take(&["FETCH FORWARD", "FETCH NEXT", "FETCH"]) {
            self.fetch()?
        } else if self.take(&["CLOSE"]) {
            Control::Close(self.name_or_all()?)
        } else {
            return Ok(None);
        };
        match self.next() {
            None => Ok(Some(control)),
            Some(token) => Err(Failure::syntax(format!("expected the end of the statement, found {token}"))),
        }
    }

    /// What a transaction's modes say of writing. Isolation levels and the like change nothing here.
    fn read_only(&mut self) -> Option<bool> {
        let mut read_only = None;
        while !self.rest.is_empty() {
            if self.take(&["READ ONLY"]) {
                read_only = Some(true);
            } else if self.take(&["READ WRITE"]) {
                read_only = Some(false);
            } else {
                self.next();
            }
        }
        read_only
    }

    fn set_mode(&mut self, name: &'static str) -> Control {
        let set = |read_only: bool| Control::Set { name, value: Some(read_only.to_string()) };
        self.read_only().map_or(Control::Ignored("SET"), set)
    }

    fn value(&mut self) -> Option<String> {
        if !self.take(&["TO"]) {
            self.take_token(&Token::Eq);
        }
        let text = |token: &TokenWithSpan| match &token.token {
            Token::SingleQuotedString(text) => text.clone(),
            Token::Word(word) => word.value.clone(),
            Token::Comma => ", ".into(),
            other => other.to_string(),
        };
        (!self.take(&["DEFAULT", "LOCAL"])).then(|| self.rest.iter().map(text).collect())
    }

    fn declare(mut self) -> Answer<Control> {
        let name = self.name()?;
        if !self.take(&["NO SCROLL CURSOR", "CURSOR"]) {
            return Err(Failure::unsupported(
                "expected DECLARE name CURSOR FOR query; cursors only move forward",
            ));
        }
        let is_held = !self.take(&["WITHOUT HOLD"]) && self.take(&["WITH HOLD"]);
        let has_query =
            self.take(&["FOR"]) && self.rest.first().is_some_and(|next| !is_word(&next.token, "DECLARE"));
        match has_query.then(|| Command::parse(self.rest.to_vec())).transpose()? {
            Some(query) if query.is_query() => Ok(Control::Declare { name, is_held, query: Box::new(query) }),
            _ => Err(Failure::syntax("expected FOR and a query")),
        }
    }

    fn fetch(&mut self) -> Answer<Control> {
        let backwards = || Failure::unsupported("FETCH takes a positive count; cursors only move forward");
        let count = match self.rest.first().map(|next| &next.token) {
            Some(Token::Number(count, _)) => self.next().and(count.parse().ok()).ok_or_else(backwards)?,
            _ if self.take(&["BACKWARD", "PRIOR", "FIRST", "LAST", "ABSOLUTE", "RELATIVE"]) => {
                return Err(backwards());
            }
            _ if self.take(&["ALL"]) => usize::MAX,
            _ => 1,
        };
        self.take(&["FROM", "IN"]);
        Ok(Control::Fetch { name: self.name()?, count })
    }
}
