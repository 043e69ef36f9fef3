//! Reads the statements that the server answers itself, word by word.

use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

use super::failure::{Answer, Failure};
use crate::sql::is_word;

pub(super) struct Words<'a> {
    pub(super) all: &'a [TokenWithSpan],
    pub(super) rest: &'a [TokenWithSpan],
}

impl<'a> Words<'a> {
    pub(super) fn new(all: &'a [TokenWithSpan]) -> Self {
        Self { all, rest: all }
    }

    /// Takes the first of the phrases that comes next.
    pub(super) fn take(&mut self, phrases: &[&str]) -> bool {
        let matches = |phrase: &str| {
            let mut rest = self.rest.iter();
            let all =
                phrase.split(' ').all(|word| rest.next().is_some_and(|next| is_word(&next.token, word)));
            all.then_some(rest.as_slice())
        };
        phrases.iter().copied().find_map(matches).map(|rest| self.rest = rest).is_some()
    }

    pub(super) fn take_token(&mut self, token: &Token) -> bool {
        self.rest.first().is_some_and(|next| next.token == *token) && self.next().is_some()
    }

    pub(super) fn next(&mut self) -> Option<&'a Token> {
        self.rest.split_off_first().map(|token| &token.token)
    }

    pub(super) fn name(&mut self) -> Answer<String> {
        match self.next() {
            Some(Token::Word(word)) if word.quote_style.is_some() => Ok(word.value.clone()),
            Some(Token::Word(word)) => Ok(word.value.to_lowercase()),
            _ => Err(Failure::syntax("expected a name")),
        }
    }
}
