//! What the user must hear about rows that a model of series has scored.

use std::collections::BTreeMap;

use datafusion::arrow::array::{AsArray, RecordBatch};
use datafusion::arrow::datatypes::UInt8Type;

use super::reading::Reading;
use crate::Result;
use crate::features::{key_in_words, key_texts};
use crate::files::{counted, quoted};

/// The column that holds one for each row, or NULL.
pub(super) const CAVEAT: &str = "caveat";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Caveat {
    UnknownSeries,
    NoTime,
    Closed,
    FarAhead,
    InHistory,
}

impl Caveat {
    const ALL: [Self; 5] = [Self::UnknownSeries, Self::NoTime, Self::Closed, Self::FarAhead, Self::InHistory];

    /// Whether the table differs from training's, as `strict` refuses.
    pub(super) fn is_a_difference(self) -> bool {
        matches!(self, Self::UnknownSeries | Self::NoTime | Self::Closed)
    }

    /// It follows "rows". `key` is that of one of them.
    pub(super) fn in_words(self, reading: &Reading, key: &str) -> String {
        let Some(series) = &reading.specification.series else { return String::new() };
        let (model, time) = (&reading.model, quoted(&series.time.name));
        let keys = series.keys.iter().map(|key| quoted(&key.name)).collect::<Vec<_>>().join(", ");
        match self {
            Self::UnknownSeries => format!(
                "belong to a series that is unknown to {model}, such as {} for {keys}, so only the spread of all the series is known of them",
                key_in_words(key)
            ),
            Self::NoTime => {
                format!("have no {time}, so only the spread of all the series of {model} is known of them")
            }
            Self::Closed => format!(
                "have a {time} in a part of the week for which {model} had no rows, and may be predicted badly"
            ),
            Self::FarAhead => format!("lie {}", series.unmeasured()),
            Self::InHistory => format!(
                "lie inside the history of {model}, and are judged from the rows on both sides, so these metrics flatter its forecasts; evaluate on later rows"
            ),
        }
    }
}

#[derive(Default)]
pub(super) struct Caveats {
    rows: u64,
    /// For each that was met, its rows and the first one's key.
    found: BTreeMap<u8, (u64, String)>,
}

impl Caveats {
    /// `stated` is what was said of the input's `rows`.
    pub(super) fn add(&mut self, reading: &Reading, rows: &RecordBatch, stated: &RecordBatch) -> Result<()> {
        self.rows += rows.num_rows() as u64;
        for (row, caveat) in stated[CAVEAT].as_primitive::<UInt8Type>().iter().enumerate() {
            let Some((count, key)) = caveat.map(|caveat| self.found.entry(caveat).or_default()) else {
                continue;
            };
            if *count == 0 {
                let columns: Vec<_> =
                    reading.keys.iter().map(|&column| rows.column(column).slice(row, 1)).collect();
                *key = key_texts(&columns, 1)?.value(0).into();
            }
            *count += 1;
        }
        Ok(())
    }

    pub(super) fn report(&self, reading: &Reading) {
        for (caveat, (rows, key)) in &self.found {
            let words = Caveat::ALL[usize::from(*caveat)].in_words(reading, key);
            log::warn!("{rows} of {} {words}", counted(self.rows, "row"));
        }
    }
}
