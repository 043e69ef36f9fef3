//! Notes, warnings and errors on standard error, as text or as JSON.

use std::io::Write;
use std::sync::OnceLock;

use log::{Level, LevelFilter, Log, Metadata, Record};

use crate::foreign_text::misses_metrics;
use crate::notes::Notes;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum LogFormat {
    Text,
    Json,
}

struct Logger {
    format: LogFormat,
    /// What is printed. Warnings reach clients even if they are not.
    level: LevelFilter,
    with_ballista: bool,
}

static SECRETS: OnceLock<Vec<String>> = OnceLock::new();

/// Keeps these values out of every later message.
pub(super) fn hide(secrets: Vec<String>) {
    SECRETS.get_or_init(|| secrets);
}

pub(super) fn without_secrets(text: &str) -> String {
    // A shorter value is no secret, and hiding it would garble every message.
    let secrets = SECRETS.get().into_iter().flatten().filter(|secret| secret.len() >= 4);
    secrets.fold(text.to_string(), |text, secret| text.replace(secret, "***"))
}

/// `DGP_LOG=debug` adds each phase of the work. A cluster's servers log Ballista's warnings too.
pub(super) fn start(format: LogFormat, quiet: bool, with_ballista: bool) {
    let usual = if quiet { LevelFilter::Warn } else { LevelFilter::Info };
    let level = std::env::var("DGP_LOG").ok().and_then(|level| level.parse().ok()).unwrap_or(usual);
    log::set_max_level(level.max(LevelFilter::Warn));
    log::set_boxed_logger(Box::new(Logger { format, level, with_ballista })).ok();
    Notes::follow_operators();
    if format == LogFormat::Text && !quiet {
        crate::progress::enable();
    }
}

/// Prints nothing, and only adds to the notes, which a host program passes on in its own way.
pub(crate) fn start_unseen() {
    let logger = Logger { format: LogFormat::Text, level: LevelFilter::Off, with_ballista: false };
    if log::set_boxed_logger(Box::new(logger)).is_ok() {
        log::set_max_level(LevelFilter::Info);
        Notes::follow_operators();
    }
}

impl Log for Logger {
    /// Other crates' messages, and Ballista's lesser ones, can hold requests and plans, and so secrets or data.
    fn enabled(&self, metadata: &Metadata) -> bool {
        let target = metadata.target();
        target.starts_with("dgp")
            || (self.with_ballista && target.starts_with("ballista") && metadata.level() <= Level::Warn)
    }

    fn log(&self, record: &Record) {
        if !self.enabled(record.metadata()) {
            return;
        }
        let (message, time) = (without_secrets(&record.args().to_string()), chrono::Utc::now());
        // A statement's own outcome reaches a client as its reply.
        let is_outcome = record.level() == Level::Info && record.target().starts_with("dgp::sql");
        let is_ours = record.target().starts_with("dgp");
        if is_ours && record.level() <= Level::Info && !is_outcome {
            let notes = Notes::current();
            notes.add(record.level(), &message);
            if notes.is_hushed {
                return;
            }
        }
        let is_noise = !is_ours && misses_metrics(&message);
        if record.level() > self.level || is_noise {
            return;
        }
        let message = if is_ours { message } else { format!("Ballista: {message}") };
        let line = match (self.format, record.level()) {
            (LogFormat::Json, level) => serde_json::json!({ "time": time, "level": level.as_str().to_lowercase(), "message": message }).to_string(),
            (LogFormat::Text, level) => {
                let label = match level {
                    Level::Error => "error: ".to_string(),
                    Level::Warn => "warning: ".to_string(),
                    Level::Info => String::new(),
                    Level::Debug | Level::Trace => time.format("%T%.3f ").to_string(),
                };
                // A name or a cell must not be able to drive the terminal.
                label + &message.replace(|letter: char| letter.is_control() && !matches!(letter, '\n' | '\t'), "\u{fffd}")
            }
        };
        crate::progress::suspend(|| {
            writeln!(std::io::stderr().lock(), "{line}").ok();
        });
    }

    fn flush(&self) {}
}
