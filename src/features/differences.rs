//! How one column of a table being scored differs from the column that the model was trained on.

use datafusion::arrow::array::{ArrayRef, AsArray};
use datafusion::arrow::util::display::array_value_to_string;
use serde::{Deserialize, Serialize};

use super::matching::Match;
use super::numbers::as_text;
use super::{Convention, Encoding, Feature};
use crate::Result;
use crate::files::{counted, quoted, spelt_time};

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
            None => feature.numbers(column)?.iter().map(Option::is_none).collect(),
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
        self.changed.0.add(other.changed.0.rows, &other.changed.0.example);
        self.changed.1 = other.changed.1.max(std::mem::take(&mut self.changed.1));
    }

    /// One sentence about all that differs, if anything does.
    pub(crate) fn finding(&self, feature: &Feature) -> Option<String> {
        let lists_all = matches!(&feature.encoding, Encoding::Category { distinct, rare, .. }
            if feature.categories().is_some_and(|all| (all.known.len() + rare.len()) as u64 >= *distinct));
        let unknown = if lists_all { "an unknown category" } else { "an unknown or very rare category" };
        let findings = [
            (&self.unknown, unknown),
            (&self.missing, "a missing value, which training never had"),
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
