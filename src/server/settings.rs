//! The PostgreSQL settings that drivers set and ask about.

use std::collections::HashMap;
use std::time::Duration;

use datafusion::arrow::array::timezone::Tz;
use pgwire::messages::startup::ParameterStatus;

use super::failure::{Answer, Failure};
use super::parameters::boolean;
use super::wire::{Outbox, without_zeros};
use crate::Session;

/// Clients choose their catalogue queries by this.
pub(super) const SERVER_VERSION: &str = concat!("16.0 (dgp ", env!("CARGO_PKG_VERSION"), ")");

pub(super) const READ_ONLY: &str = "transaction_read_only";
pub(super) const READ_ONLY_BY_DEFAULT: &str = "default_transaction_read_only";

/// What `SET` does to a setting.
#[derive(Clone, Copy)]
enum Change {
    /// It takes any value.
    Free,
    /// It is on or off.
    Switch,
    /// It keeps its value, and refuses one that has neither this word nor the same meaning.
    Only(&'static str),
    Never,
}

/// Each setting's name and first value, how it changes, and whether clients are told without asking.
const SETTINGS: [(&str, &str, Change, bool); 25] = [
    ("application_name", "", Change::Free, true),
    ("bytea_output", "hex", Change::Only("hex"), false),
    ("client_encoding", "UTF8", Change::Only("utf"), true),
    ("client_min_messages", "notice", Change::Free, false),
    ("DateStyle", "ISO, MDY", Change::Only("iso"), true),
    ("default_table_access_method", "heap", Change::Never, false),
    ("default_transaction_isolation", "read committed", Change::Free, false),
    (READ_ONLY_BY_DEFAULT, "off", Change::Switch, true),
    ("extra_float_digits", "1", Change::Free, false),
    ("idle_in_transaction_session_timeout", "0", Change::Free, false),
    ("integer_datetimes", "on", Change::Never, true),
    ("IntervalStyle", "postgres", Change::Only("postgres"), true),
    ("is_superuser", "off", Change::Never, true),
    ("jit", "off", Change::Only("off"), false),
    ("lock_timeout", "0", Change::Free, false),
    ("max_identifier_length", "63", Change::Never, false),
    ("search_path", "public", Change::Only("public"), false),
    ("server_encoding", "UTF8", Change::Never, true),
    ("server_version", SERVER_VERSION, Change::Never, true),
    ("server_version_num", "160000", Change::Never, false),
    ("standard_conforming_strings", "on", Change::Only("on"), true),
    ("statement_timeout", "0", Change::Free, false),
    ("TimeZone", "UTC", Change::Free, true),
    ("transaction_isolation", "read committed", Change::Free, false),
    (READ_ONLY, "off", Change::Switch, false),
];

fn find(name: &str) -> Option<(&'static str, &'static str, Change, bool)> {
    SETTINGS.iter().find(|setting| setting.0.eq_ignore_ascii_case(name)).copied()
}

/// The setting's own spelling, if there is one of this name.
pub(super) fn named(name: &str) -> Option<&'static str> {
    find(name).map(|setting| setting.0)
}

pub(super) struct Settings {
    changed: HashMap<&'static str, String>,
    read_only: bool,
    pub(super) database: String,
}

impl Settings {
    /// A startup option that cannot be honoured is passed over; the client is told the real value.
    pub(super) fn new(session: &Session, startup: &HashMap<String, String>) -> Self {
        let database = session.context.copied_config().options().catalog.default_catalog.clone();
        let mut settings = Self { changed: HashMap::new(), read_only: session.access.read_only, database };
        // libpq's `options` holds settings as `-c name=value`.
        let flags = startup.get("options").into_iter().flat_map(|options| options.split_whitespace());
        let flags =
            flags.filter_map(|flag| flag.trim_start_matches("--").trim_start_matches("-c").split_once('='));
        for (name, value) in startup.iter().map(|(name, value)| (name.as_str(), value.as_str())).chain(flags)
        {
            settings.set(name, Some(value.into()), session).ok();
        }
        settings
    }

    pub(super) fn get(&self, name: &str) -> Option<&str> {
        let (name, first, ..) = find(name)?;
        if self.read_only && name.ends_with("read_only") {
            return Some("on");
        }
        let inherited = self.changed.get(READ_ONLY_BY_DEFAULT).filter(|_| name == READ_ONLY);
        Some(self.changed.get(name).or(inherited).map_or(first, String::as_str))
    }

    /// Forgets what held for one transaction only.
    pub(super) fn end_transaction(&mut self) {
        self.changed.remove(READ_ONLY);
    }

    /// Without a value, the setting goes back to its first.
    pub(super) fn set(&mut self, name: &str, mut value: Option<String>, session: &Session) -> Answer<()> {
        let Some((name, first, change, _)) = find(name) else { return Ok(()) };
        let invalid = |advice: &str| Err(Failure::new("22023", format!("{name} {advice}")));
        match (change, name, &value) {
            (Change::Never, ..) => return Err(Failure::new("55P02", format!("{name} cannot be changed"))),
            (Change::Only(word), _, Some(value)) if !value.to_lowercase().contains(word) => {
                return invalid(&format!("can only be {first} in dgp"));
            }
            (Change::Only(_), ..) => return Ok(()),
            (Change::Switch, _, Some(given)) => match boolean(given) {
                Some(is_on) => value = Some(if is_on { "on" } else { "off" }.into()),
                None => return invalid("takes on or off"),
            },
            (_, "statement_timeout", Some(value)) if duration(value).is_none() => {
                return invalid("takes milliseconds, or a time such as '30s' or '5min'");
            }
            (_, "TimeZone", Some(zone)) if zone.parse::<Tz>().is_err() => {
                return invalid("takes a name such as 'Europe/Paris' or an offset such as '+02:00'");
            }
            (_, "TimeZone", _) => {
                let state = session.context.state_ref();
                state.write().config_mut().options_mut().execution.time_zone.clone_from(&value);
            }
            _ => {}
        }
        match value {
            Some(value) => self.changed.insert(name, value),
            None => self.changed.remove(name),
        };
        Ok(())
    }

    pub(super) fn reset(&mut self, session: &Session) -> Answer<()> {
        std::mem::take(&mut self.changed).into_keys().try_for_each(|name| self.set(name, None, session))
    }

    pub(super) fn statement_timeout(&self) -> Duration {
        self.get("statement_timeout")
            .and_then(duration)
            .filter(|limit| !limit.is_zero())
            .unwrap_or(Duration::MAX)
    }

    /// Tells the client a setting's value, if it is one that clients follow.
    pub(super) fn report(&self, name: &str, outbox: &mut Outbox) -> Answer<()> {
        match (find(name), self.get(name)) {
            (Some((name, .., true)), Some(value)) => {
                outbox.put(ParameterStatus::new(name.into(), without_zeros(value)))
            }
            _ => Ok(()),
        }
    }

    pub(super) fn report_all(&self, outbox: &mut Outbox) -> Answer<()> {
        SETTINGS.iter().try_for_each(|setting| self.report(setting.0, outbox))
    }
}

fn duration(text: &str) -> Option<Duration> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let units = [("", 0.001), ("ms", 0.001), ("s", 1.0), ("min", 60.0), ("h", 3600.0), ("d", 86400.0)];
    let (_, seconds) = units.iter().find(|(name, _)| *name == unit)?;
    Duration::try_from_secs_f64(number.trim().parse::<f64>().ok()? * seconds).ok()
}
