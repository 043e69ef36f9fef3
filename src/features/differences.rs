//! How one column of a table being scored differs from the column that the model was trained on.

use datafusion::arrow::array::{ArrayRef, AsArray};
use datafusion::arrow::util::display::array_value_to_string;
use serde::{Deserialize, Serialize};

use super::matching::Match;
use super::numbers::as_text;
use super::{Convention, Encoding, Feature};
use crate::Result;
use crate::files::{TimeSort, counted, quoted, spelt_time};

/// A time is far past training's by this share of their range.
const FAR_PAST: f64 = 0.05;
/// A random split hardly ever leaves this many times its share of rows past the training times.
const BY_CHANCE: f64 = 10.0;

/// Some rows, and the least of their values, which does not depend on the rows' order.
#[derive(Default, Serialize, Deserialize)]
struct Tally {
    rows: u64,
    example: String,
}

impl Tally {
    fn add(&mut self, rows: u64, value: &str) {
        if rows > 0 && (self.rows == 0 || value < self.example.as_str()) {
            self.example = value.into();
        }
        self.rows += rows;
    }
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Differences {
    rows: u64,
    unknown: Tally,
    missing: Tally,
    wild: Tally,
    /// Times past the last that training had, and how many of those are far past it.
    later: (Tally, u64),
    /// With what has changed.
    changed: (Tally, String),
}

impl Differences {
    /// `convention` is the scored column's.
    pub(crate) fn add(
        &mut self,
        feature: &Feature,
        convention: &Convention,
        column: &ArrayRef,
    ) -> Result<()> {
        self.rows += column.len() as u64;
        let is_missing: Vec<bool> = match feature.categories() {
            Some(categories) => {
                let matches = categories.find(column, &feature.name)?;
                let cells = as_text(column, &feature.name)?;
                let cells = matches.iter().zip(cells.as_string::<i32>());
                for (_, cell) in cells.filter(|(found, _)| **found == Match::Unknown) {
                    self.unknown.add(1, cell.unwrap_or_default());
                }
                matches.iter().map(|found| *found == Match::Missing).collect()
            }
            None => {
                let values = feature.numbers(column)?;
                for row in
                    (0..values.len()).filter(|&row| values[row].is_some_and(|value| feature.is_wild(value)))
                {
                    self.wild.add(1, &array_value_to_string(column, row)?);
                }
                if let (Encoding::Time(scale), false) =
                    (&feature.encoding, *convention == Convention::Time(TimeSort::Span))
                {
                    let past =
                        |row: usize| values[row].map_or(0.0, |time| time.minus(scale.minimum) - scale.range);
                    let later = || (0..values.len()).filter(|&row| past(row) > 0.0);
                    if let Some(first) = later().min_by(|&a, &b| past(a).total_cmp(&past(b))) {
                        self.later.0.add(later().count() as u64, &array_value_to_string(column, first)?);
                        self.later.1 +=
                            later().filter(|&row| past(row) > FAR_PAST * scale.range).count() as u64;
                    }
                }
                values.iter().map(Option::is_none).collect()
            }
        };
        let rows_where = |missing: bool| {
            is_missing.iter().enumerate().filter(move |row| *row.1 == missing).map(|row| row.0)
        };
        if feature.nulls == 0 {
            let nulls = column.logical_nulls();
            for row in rows_where(true) {
                let is_null = nulls.as_ref().is_some_and(|nulls| nulls.is_null(row));
                self.missing
                    .add(1, &if is_null { "NULL".into() } else { array_value_to_string(column, row)? });
            }
        }
        match &feature.convention {
            // Text says by each value whether it has a zone.
            Some(trained @ Convention::Time(_)) if *convention == Convention::Plain => {
                let cells = as_text(column, &feature.name)?;
                for cell in cells.as_string::<i32>().iter().flatten().map(str::trim) {
                    if let Some(change) =
                        spelt_time(cell).and_then(|(_, sort)| trained.change_to(&Convention::Time(sort)))
                    {
                        self.changed.0.add(1, cell);
                        self.changed.1 = change;
                    }
                }
            }
            Some(trained) => {
                if let Some(change) = trained.change_to(convention) {
                    for row in rows_where(false) {
                        self.changed.0.add(1, &array_value_to_string(column, row)?);
                    }
                    self.changed.1 = change;
                }
            }
            None => {}
        }
        Ok(())
    }

    /// Adds what was found in other rows of the same column.
    pub(crate) fn merge(&mut self, other: Self) {
        self.rows += other.rows;
        self.unknown.add(other.unknown.rows, &other.unknown.example);
        self.missing.add(other.missing.rows, &other.missing.example);
        self.wild.add(other.wild.rows, &other.wild.example);
        self.later.0.add(other.later.0.rows, &other.later.0.example);
        self.later.1 += other.later.1;
        self.changed.0.add(other.changed.0.rows, &other.changed.0.example);
        self.changed.1 = other.changed.1.max(std::mem::take(&mut self.changed.1));
    }

    /// One sentence about times past those of the `trained` rows, unless a random split would leave as many.
    pub(crate) fn lateness(&self, feature: &Feature, trained: u64) -> Option<String> {
        // Times of another convention may only seem later, and have a warning of their own.
        let (Tally { rows, example }, far) = Some(&self.later).filter(|_| self.changed.0.rows == 0)?;
        let by_chance = (BY_CHANCE * self.rows as f64 / trained as f64)
            .clamp(self.rows as f64 / 1e3, self.rows as f64 / 2.0);
        (*far > 0 || *rows as f64 > by_chance.max(if self.rows > 20 { 2.0 } else { 0.0 })).then(|| {
            let (name, all) = (quoted(&feature.name), counted(self.rows, "row"));
            format!("column {name} has {rows} of {all} past the training times, such as {}", quoted(example))
        })
    }

    /// One sentence about all that differs, if anything does.
    pub(crate) fn finding(&self, feature: &Feature) -> Option<String> {
        let unknown = if feature.lists_all_categories() {
            "an unknown category"
        } else {
            "an unknown or very rare category"
        };
        let findings = [
            (&self.unknown, unknown),
            (&self.missing, "a missing value, which training never had"),
            (&self.wild, "a wild value, which counts as missing"),
            (&self.changed.0, &self.changed.1),
        ];
        let describe = |(tally, what): &(&Tally, &str)| {
            format!(
                "{} of {} with {what}, such as {}",
                tally.rows,
                counted(self.rows, "row"),
                quoted(&tally.example)
            )
        };
        let findings: Vec<_> = findings.iter().filter(|(tally, _)| tally.rows > 0).map(describe).collect();
        (!findings.is_empty())
            .then(|| format!("column {} has {}", quoted(&feature.name), findings.join(", and ")))
    }
}
