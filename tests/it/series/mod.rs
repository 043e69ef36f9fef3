//! Models of series.

mod calendars;
mod many;
mod public_data;
mod refusals;
mod single;

use chrono::{Days, NaiveDate};
use serde_json::Value;

use crate::draws::{Draws, table};
use crate::support::*;

/// So many days after Monday 6 January 2020.
fn day(days: usize) -> NaiveDate {
    NaiveDate::from_ymd_opt(2020, 1, 6).unwrap() + Days::new(days as u64)
}

/// A week's pattern, from Monday.
fn weekly(days: usize) -> f64 {
    [-3.0, -2.0, -1.0, 0.0, 1.0, 8.0, -3.0][days % 7]
}

/// A rising line and a weekly pattern.
fn sales(days: usize) -> f64 {
    50.0 + 0.1 * days as f64 + weekly(days)
}

fn texts(rows: &[Value], name: &str) -> Vec<String> {
    rows.iter().map(|row| row[name].as_str().map_or_else(|| row[name].to_string(), String::from)).collect()
}

fn largest_miss(found: &[f64], expected: impl Fn(usize) -> f64) -> f64 {
    assert!(!found.is_empty());
    found.iter().enumerate().map(|(row, found)| (found - expected(row)).abs()).fold(0.0, f64::max)
}

impl Workspace {
    /// With `days` of [`sales`] in `train.csv` and the next 28 in `test.csv`. The noise is 0.5.
    fn with_sales(days: usize) -> Self {
        let (workspace, line) = (Self::new(), |row, draws: &mut Draws| {
            format!("{},{}", day(row), sales(row) + 0.5 * draws.normal())
        });
        workspace.write("train.csv", table("t,y", 0..days, line));
        workspace.write("test.csv", table("t,y", days..days + 28, line));
        workspace
    }

    /// Trains `m` on `train.csv` by `t`, and gives the warnings.
    #[track_caller]
    fn learn(&self, options: &str) -> String {
        self.warnings(&format!("train train.csv --target y --time t --model m {options}"))
    }

    #[track_caller]
    fn forecast(&self, horizon: usize) -> Vec<Value> {
        self.rows(&format!("forecast --model m --horizon {horizon}"))
    }
}
