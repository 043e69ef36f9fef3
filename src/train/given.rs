//! Training options as flags or SQL's `OPTIONS` give them.

use std::collections::BTreeMap;
use std::str::FromStr;

use crate::error::suggestion;
use crate::{Error, Result};

/// Each option's values by name, with underscores. Only lists have several.
#[derive(Clone, Debug, Default, serde::Serialize)]
pub(crate) struct GivenOptions(BTreeMap<String, Vec<String>>);

impl GivenOptions {
    const NAMES: &[&str] = &[
        "target",
        "features",
        "exclude",
        "method",
        "kernel",
        "experts",
        "expert_rows",
        "tree",
        "seed",
        "hyperparameters",
        "max_iterations",
        "warm_start",
        "promote",
        "transform",
        "group",
        "task",
        "exposure",
        "weight",
        "noise",
        "time",
        "series",
        "step",
        "seasons",
        "horizon",
        "time_zone",
    ];

    pub(crate) fn insert(&mut self, name: &str, values: Vec<String>) -> Result<()> {
        if !Self::NAMES.contains(&name) {
            let mut hint = suggestion(name, Self::NAMES.iter().copied());
            if hint.is_empty() {
                hint = format!("; the options are {}", Self::NAMES.join(", "));
            }
            return Err(Error::input(format!("unknown option `{name}`{hint}")));
        }
        match self.0.insert(name.to_string(), values) {
            Some(_) => Err(Error::input(format!("the option `{name}` is given twice"))),
            None => Ok(()),
        }
    }

    /// The first of `names` that is given.
    pub(crate) fn first_of(&self, names: &[&'static str]) -> Option<&'static str> {
        names.iter().copied().find(|name| self.0.contains_key(*name))
    }

    /// For an option that names one column.
    pub(super) fn column(&self, name: &str) -> Result<Option<String>> {
        match &self.list(name)[..] {
            [] => Ok(None),
            [column] => Ok(Some(column.clone())),
            _ => Err(Error::input(format!("{} takes one column; join several in the query", spelt(name)))),
        }
    }

    pub(super) fn list(&self, name: &str) -> Vec<String> {
        self.0.get(name).cloned().unwrap_or_default()
    }

    pub(super) fn read<T>(
        &self,
        name: &str,
        expected: &str,
        parse: impl FnOnce(&str) -> Option<T>,
    ) -> Result<Option<T>> {
        let Some(value) = self.0.get(name).map(|values| values.join(",")) else { return Ok(None) };
        let hint = || {
            suggestion(
                &value,
                expected.split([',', ' ']).filter(|word| word.len() > 2 && expected.contains(", ")),
            )
        };
        parse(&value).map(Some).ok_or_else(|| {
            Error::input(format!("{} must be {expected}, not `{value}`{}", spelt(name), hint()))
        })
    }

    pub(super) fn parsed<T: FromStr>(&self, name: &str, expected: &str) -> Result<Option<T>> {
        self.read(name, expected, |value| value.trim().to_lowercase().parse().ok())
    }

    pub(super) fn count(&self, name: &str) -> Result<Option<u64>> {
        self.read(name, "a whole number from 1", |value| {
            value.trim().parse().ok().filter(|count| (1..1 << 40).contains(count))
        })
    }
}

/// An option as SQL and the command line spell it.
pub(super) fn spelt(name: &str) -> String {
    format!("`{name}` (--{})", name.replace('_', "-"))
}
