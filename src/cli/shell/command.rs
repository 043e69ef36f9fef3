//! The shell's own commands.

use clap::ValueEnum;

use crate::cli::print::Format;

/// What the shell itself understands. These need no semicolon.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Command {
    Quit,
    Help,
    Format(Format),
    Unknown,
}

impl Command {
    pub(super) fn parse(text: &str) -> Option<Self> {
        let text = text.trim().trim_end_matches(';').to_lowercase();
        match text.split_whitespace().collect::<Vec<_>>()[..] {
            ["\\q" | "quit" | "exit" | ".quit" | ".exit"] => Some(Self::Quit),
            ["\\?" | "\\h" | "help" | ".help"] => Some(Self::Help),
            ["\\format", name] => Some(Format::from_str(name, true).map_or(Self::Unknown, Self::Format)),
            _ => text.starts_with(['\\', '.']).then_some(Self::Unknown),
        }
    }
}
