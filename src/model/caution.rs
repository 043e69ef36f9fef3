//! What training found that anyone who relies on the model should hear, as the report tells it.

use std::sync::{Mutex, PoisonError};

use serde::{Deserialize, Serialize};

use crate::features::Encoder;
use crate::files::quoted;

/// A stretch of the rows is poorly covered below this, if its shortfall also has this many nats against chance.
const POOR_COVERAGE: f64 = 0.9;
const LEAST_NATS: f64 = 6.0;
const PROMISED: f64 = 0.95;
const STRETCHES: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Concern {
    NoGain,
    Giveaway,
    WildValues,
    Copies,
    Coverage,
    /// Also stands for any that a later release adds.
    #[serde(other)]
    Other,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Caution {
    pub(crate) concern: Concern,
    pub(crate) message: String,
}

/// Those of one training.
#[derive(Default)]
pub(crate) struct Cautions(Mutex<Vec<Caution>>);

impl Cautions {
    pub(crate) fn warn(&self, concern: Concern, message: String) {
        log::warn!("{message}");
        self.0.lock().unwrap_or_else(PoisonError::into_inner).push(Caution { concern, message });
    }

    pub(crate) fn take(&self) -> Vec<Caution> {
        std::mem::take(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

pub(crate) fn giveaway_in_words(encoder: &Encoder, feature: usize) -> String {
    format!(
        "column {} by itself all but gives {} away; if it is made from the target, or is not known when predicting, \
         leave it out with --exclude",
        quoted(&encoder.features[feature].name),
        quoted(&encoder.target.name)
    )
}

/// Rows that lie together by some number, and that their 95% intervals hold too seldom.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct PoorStretch {
    pub(crate) low: f64,
    pub(crate) high: f64,
    pub(crate) rows: u64,
    pub(crate) coverage: f64,
}

impl PoorStretch {
    /// The worst fifth of the rows, if it is poor. Each has its number, and whether it was covered.
    pub(crate) fn find(mut rows: Vec<(f64, bool)>) -> Option<Self> {
        rows.retain(|(number, _)| !number.is_nan());
        rows.sort_by(|a, b| a.0.total_cmp(&b.0));
        // Equal numbers stay together.
        let edge = |stretch: usize| {
            let first = rows.get(stretch * rows.len() / STRETCHES);
            first.map_or(rows.len(), |first| rows.partition_point(|row| row.0 < first.0))
        };
        let stretches = (0..STRETCHES).filter_map(|stretch| {
            let some = &rows[edge(stretch)..edge(stretch + 1)];
            let coverage = some.iter().filter(|row| row.1).count() as f64 / some.len() as f64;
            Some(Self { low: some.first()?.0, high: some.last()?.0, rows: some.len() as u64, coverage })
        });
        stretches.filter(Self::is_poor).min_by(|a, b| a.coverage.total_cmp(&b.coverage))
    }

    /// By Chernoff's bound on the binomial tail.
    fn is_poor(&self) -> bool {
        let term = |seen: f64, promised: f64| if seen > 0.0 { seen * (seen / promised).ln() } else { 0.0 };
        let nats = term(self.coverage, PROMISED) + term(1.0 - self.coverage, 1.0 - PROMISED);
        self.coverage < POOR_COVERAGE && self.rows as f64 * nats > LEAST_NATS
    }
}
