//! What a model of series has beside its features, the first of which is the time.

use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::DataType;
use dgp_series::{History, Scores};
use serde::{Deserialize, Serialize};

use super::ExpertReader;
use crate::{Error, Result};

/// Past this many times the backtests' longest lead, the intervals count as not measured.
const MEASURED_UP_TO: f64 = 2.0;

/// A column that `forecast` gives, with its Arrow type.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Column {
    pub(crate) name: String,
    pub(crate) data_type: String,
}

impl Column {
    pub(crate) fn data_type(&self) -> Result<DataType> {
        self.data_type
            .parse()
            .map_err(|_| Error::input(format!("this dgp lacks the type {}; upgrade it", self.data_type)))
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Series {
    pub(crate) time: Column,
    pub(crate) keys: Vec<Column>,
    pub(crate) count: u64,
    pub(crate) shared: dgp_series::Model,
    /// The scores of all the backtests, then of each band of the lead; or none.
    pub(crate) backtests: Vec<Scores>,
}

impl Series {
    /// As the stored model names its method and its kernel.
    pub(crate) const NAME: &str = "series";
    /// The file of the backtests that the report draws.
    pub(crate) const EXHIBITS: &str = "exhibits";

    /// Which of the `experts` holds a series.
    pub(crate) fn expert_of(key: &str, experts: usize) -> usize {
        (twox_hash::XxHash3_64::oneshot(key.as_bytes()) % experts.max(1) as u64) as usize
    }

    /// The series that one expert holds, by their keys.
    pub(crate) async fn read(reader: &mut ExpertReader, expert: usize) -> Result<Vec<History>> {
        let found = reader.next(&mut (expert..expert + 1)).await?.filter(|found| found.num_rows() > 0);
        Ok(History::read_all(
            found.as_ref().map_or(&[], |found| found["expert"].as_binary::<i64>().value(0)),
        )?)
    }

    /// The names of a prediction's components, each with its place among the parts.
    pub(crate) fn components(&self) -> Vec<(String, usize)> {
        let seasons = self.shared.calendar.seasons.iter().map(|(name, _)| format!("season_{name}"));
        let parts = ["trend".to_string()].into_iter().chain(seasons).zip(0..);
        parts.chain([("inputs".to_string(), dgp_series::PARTS - 1)]).collect()
    }

    pub(crate) fn seasons(&self) -> String {
        self.shared.calendar.seasons.iter().map(|(name, _)| name.as_str()).collect::<Vec<_>>().join(", ")
    }

    pub(crate) fn in_words(&self) -> Vec<String> {
        let seasons = match self.seasons() {
            none if none.is_empty() => "no season (`seasons` can name one)".into(),
            some => format!("seasons of {}", some.replace(", ", " and ")),
        };
        vec![
            format!("{} series", self.count),
            format!("a step of {}", self.shared.calendar.step_in_words()),
            seasons,
        ]
    }

    pub(crate) fn is_measured_at(&self, lead: f64) -> bool {
        lead <= MEASURED_UP_TO * self.backtests.first().map_or(0.0, |all| all.lead)
    }

    /// What to say of rows that lie farther ahead than that.
    pub(crate) fn unmeasured(&self) -> String {
        match self.backtests.first() {
            Some(all) if all.lead + 1.0 > self.shared.horizon as f64 => format!(
                "over twice as far ahead as the backtests looked ({:.0} steps), so the intervals were not measured there; train with a longer `horizon` (--horizon)",
                all.lead
            ),
            _ => "too far ahead for so short a history to backtest, so the intervals were not measured there"
                .into(),
        }
    }
}
