//! The default model on the tables that analysts have.

mod choices;
mod dirty_rows;
mod error_bars;
mod large;

use serde_json::Value;

use crate::draws::{Draws, table};
use crate::support::*;

/// A normal number that belongs to a level.
fn effect(level: usize) -> f64 {
    Draws::new(1000 + level as u64).normal()
}

/// The first test row's number.
const FRESH: usize = 1_000_000;

impl Workspace {
    /// With `train.csv`, and 1,500 fresh rows in `test.csv`.
    pub fn with_table(header: &str, rows: usize, line: impl Fn(usize, &mut Draws) -> String) -> Self {
        let workspace = Self::new();
        workspace.write("train.csv", table(header, 0..rows, &line));
        workspace.write("test.csv", table(header, FRESH..FRESH + 1500, &line));
        workspace
    }

    /// Trains `m` on `train.csv`, and gives the warnings.
    #[track_caller]
    pub fn fit(&self, options: &str) -> String {
        self.warnings(&format!("train train.csv --target y --model m {options}"))
    }

    pub fn tested(&self) -> Value {
        self.rows("evaluate test.csv --model m").remove(0)
    }
}

/// `a,b,y`, where the noise is 0.3 and `a` explains a variance of about 2.
fn two_effects(draws: &mut Draws) -> [f64; 3] {
    let [a, b] = [draws.uniform(), draws.uniform()].map(|share| 10.0 * share);
    [a, b, 20.0 + 2.0 * a.sin() + 0.5 * b + 0.3 * draws.normal()]
}

fn joined(cells: impl IntoIterator<Item = f64>) -> String {
    cells.into_iter().map(|cell| cell.to_string()).collect::<Vec<_>>().join(",")
}
