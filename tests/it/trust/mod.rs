//! What helps an analyst trust a model: importance, reasons for a row, cross-validation, and the report's flags.

mod flags;
mod importance;
mod reasons;
mod validation;

use serde_json::Value;

use crate::draws::{Draws, table};
use crate::support::*;

const QUICK: &str = "--kernel se --max-iterations 10";
const HOMES: &str = "area,year,district,noise,y,sold,visits,days";

/// Area has a large, smooth effect, which depends on the district. Year has a small and wiggly one, and noise none.
fn home(_: usize, draws: &mut Draws) -> String {
    let (area, year, district) = (draws.uniform(), draws.uniform(), draws.below(3));
    let worth = area * (8.0 + 2.0 * district as f64) + (14.0 * year).sin();
    let sold = if worth + draws.normal() > 5.0 { "yes" } else { "no" };
    let days = 1 + draws.below(3);
    let visits = (0..40 * days).filter(|_| draws.uniform() < 0.01 * (1.5 + worth)).count();
    let y = 20.0 + worth + 0.2 * draws.normal();
    format!("{area},{year},d{district},{},{y},{sold},{visits},{days}", draws.uniform())
}

fn with_homes(rows: usize) -> Workspace {
    let workspace = Workspace::new();
    workspace.write("train.csv", table(HOMES, 0..rows, home));
    workspace.write("test.csv", table(HOMES, rows..rows + 600, home));
    workspace
}

/// Two shops by the day, with a weekly season. A promotion lifts sales by 20, and rain does nothing.
fn with_sales() -> Workspace {
    let workspace = Workspace::new();
    let sale = |row: usize, draws: &mut Draws| {
        let (day, promotion) = (row / 2, draws.below(4) == 0);
        let date = chrono::NaiveDate::from_ymd_opt(2025, 1, 1).unwrap() + chrono::Days::new(day as u64);
        let y = 100.0 + 10.0 * f64::from(day % 7 > 4) + 20.0 * f64::from(promotion) + draws.normal();
        format!("{date},s{},{},{},{y}", row % 2, u8::from(promotion), draws.uniform())
    };
    workspace.write("train.csv", table("day,shop,promotion,rain,y", 0..200, sale));
    workspace.write("test.csv", table("day,shop,promotion,rain,y", 200..228, sale));
    workspace
}

fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

/// The stored model of a released format, and its rows.
fn fixture(format: &str, method: &str) -> [String; 2] {
    [method, "rows.jsonl"].map(|name| project_file(&format!("tests/models/{format}/{name}")))
}
