//! Line editing and history.

use std::path::PathBuf;

use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::tokenizer::{Token, Tokenizer};
use rustyline::completion::{Completer, FilenameCompleter, Pair};
use rustyline::error::ReadlineError;
use rustyline::history::{FileHistory, History};
use rustyline::validate::{ValidationContext, ValidationResult, Validator};
use rustyline::{CompletionType, Config, Context, Editor};

use super::command::Command;
use super::completion::{Names, Position};
use crate::foreign_text::is_unfinished_sql;
use crate::{Error, Result};

const HISTORY_ENTRIES: usize = 1000;

pub(super) enum Entry {
    Text(String),
    /// Ctrl-C.
    Cleared,
    /// Ctrl-D, or the terminal is gone.
    End,
}

pub(super) struct Prompt {
    names: Names,
    history: FileHistory,
    history_file: Option<PathBuf>,
}

impl Prompt {
    pub(super) fn new(names: Names) -> Self {
        let history_file = match std::env::var_os("DGP_HISTORY") {
            Some(path) => (!path.is_empty()).then(|| path.into()),
            None => std::env::home_dir().map(|home| home.join(".dgp_history")),
        };
        let mut prompt = Self { names, history: FileHistory::new(), history_file };
        prompt.with_history_file(|history, file| {
            history.set_max_len(HISTORY_ENTRIES)?;
            if file.exists() { history.load(file) } else { Ok(()) }
        });
        prompt
    }

    /// Waits for a whole statement or command, over as many lines as it takes.
    pub(super) async fn read(&mut self) -> Result<Entry> {
        let (earlier, names) = (self.history.iter().cloned().collect(), self.names.clone());
        let typed = tokio::task::spawn_blocking(move || edit(earlier, names)).await;
        match typed.map_err(|error| Error::failed(error.to_string()))? {
            Ok(text) => {
                if self.history.add(text.trim()).is_ok_and(|added| added) {
                    self.with_history_file(|history, file| history.append(file));
                }
                Ok(Entry::Text(text))
            }
            Err(ReadlineError::Interrupted) => Ok(Entry::Cleared),
            Err(ReadlineError::Eof) => Ok(Entry::End),
            Err(ReadlineError::Io(error)) if error.kind() == std::io::ErrorKind::InvalidData => {
                log::error!("that was not UTF-8; check the terminal's encoding");
                Ok(Entry::Cleared)
            }
            Err(error) => Err(Error::failed(format!("cannot read from the terminal: {error}"))),
        }
    }

    fn with_history_file(&mut self, work: impl FnOnce(&mut FileHistory, &PathBuf) -> rustyline::Result<()>) {
        if let Some(file) = &self.history_file
            && let Err(error) = work(&mut self.history, file)
        {
            log::warn!("the history is not kept in {}: {error}", file.display());
            self.history_file = None;
        }
    }
}

/// An editor takes over SIGINT for as long as it lives, so it must be gone before a query runs.
fn edit(earlier: Vec<String>, names: Names) -> rustyline::Result<String> {
    let config = Config::builder().max_history_size(HISTORY_ENTRIES)?.completion_type(CompletionType::List);
    let mut editor = Editor::<Helper, FileHistory>::with_config(config.build())?;
    editor.set_helper(Some(Helper { names, files: FilenameCompleter::new() }));
    for entry in earlier {
        editor.add_history_entry(entry)?;
    }
    editor.readline("dgp> ")
}

/// Whether Enter should run the text rather than start another line.
fn is_complete(text: &str) -> bool {
    if Command::parse(text).is_some() {
        return true;
    }
    match Tokenizer::new(&GenericDialect, text).tokenize() {
        Ok(tokens) => {
            let last = tokens.iter().rfind(|token| !matches!(token, Token::Whitespace(_)));
            matches!(last, None | Some(Token::SemiColon))
        }
        // An open quote or comment goes on. Any other mistake is for the parser to report.
        Err(error) => !is_unfinished_sql(&error.message),
    }
}

struct Helper {
    names: Names,
    files: FilenameCompleter,
}

impl Validator for Helper {
    fn validate(&self, context: &mut ValidationContext) -> rustyline::Result<ValidationResult> {
        Ok(if is_complete(context.input()) {
            ValidationResult::Valid(None)
        } else {
            ValidationResult::Incomplete
        })
    }
}

impl Completer for Helper {
    type Candidate = Pair;

    fn complete(&self, line: &str, cursor: usize, _: &Context) -> rustyline::Result<(usize, Vec<Pair>)> {
        match Position::of(&line[..cursor]) {
            Position::InText => self.files.complete_path(line, cursor),
            Position::InName(start) => {
                let found = self.names.complete(&line[..start], &line[start..cursor]).into_iter();
                Ok((start, found.map(|name| Pair { display: name.clone(), replacement: name }).collect()))
            }
        }
    }
}

impl rustyline::hint::Hinter for Helper {
    type Hint = String;
}

impl rustyline::highlight::Highlighter for Helper {}

impl rustyline::Helper for Helper {}

#[cfg(test)]
mod tests {
    use super::is_complete;

    #[test]
    fn a_statement_ends_at_a_semicolon_outside_quotes_and_comments() {
        for text in ["", "SELECT 1;", "SELECT\n';' ; -- done", "\\q", "exit", "-- a note"] {
            assert!(is_complete(text), "{text}");
        }
        for text in
            ["SELECT 1", "SELECT 'a;", "SELECT \"a;", "SELECT 1 -- ;", "SELECT 1 /* ;", "SELECT 1; SELECT"]
        {
            assert!(!is_complete(text), "{text}");
        }
    }
}
