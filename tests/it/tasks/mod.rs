//! Classes, counts, weights and known errors.

mod classes;
mod counts;
mod engines;
mod public_data;
mod weights;

use serde_json::Value;

use crate::draws::{Draws, table};
use crate::report::{assert_shows, cells, report, section};
use crate::support::*;

/// `a` and `b`, and a function of them that no sum of effects gives.
fn place(draws: &mut Draws) -> [f64; 3] {
    let [a, b] = [draws.uniform(), draws.uniform()].map(|share| 4.0 * share - 2.0);
    [a, b, (2.0 * a).sin() + a * b]
}

/// One of `names`, each with its own slope on that function, and then the true probability of the first.
fn class_row(names: &[&str], draws: &mut Draws) -> String {
    let [a, b, latent] = place(draws);
    let odds = Vec::from_iter((0..names.len()).map(|class| (class as f64 * (2.0 * latent - 0.5)).exp()));
    let (total, mut left) = (odds.iter().sum::<f64>(), draws.uniform());
    let class = odds.iter().position(|odds| {
        left -= odds / total;
        left < 0.0
    });
    format!("{a},{b},{},{}", names[class.unwrap_or(0)], odds[0] / total)
}

fn poisson(mean: f64, draws: &mut Draws) -> u64 {
    let mut waited = 0.0;
    (0..)
        .find(|_| {
            waited -= (1.0 - draws.uniform()).ln();
            waited > mean
        })
        .unwrap()
}

/// `a,b,years,y,truth`, where the count's rate has a log-normal `scatter`.
fn count_row(rate: f64, scatter: f64, draws: &mut Draws) -> String {
    let ([a, b, latent], years) = (place(draws), 0.1 + 2.0 * draws.uniform());
    let mean = years * rate * (0.4 * latent).exp();
    format!(
        "{a},{b},{years},{},{mean}",
        poisson(mean * (scatter * draws.normal() - 0.5 * scatter * scatter).exp(), draws)
    )
}

impl Workspace {
    fn with_classes(names: &[&str], rows: usize) -> Self {
        Self::with_table("a,b,y,truth", rows, |_, draws| class_row(names, draws))
    }

    /// The value of one expression over the scored test rows.
    #[track_caller]
    fn over_test(&self, expression: &str) -> f64 {
        number(
            &self.sql(&format!("SELECT CAST({expression} AS DOUBLE) AS it FROM predict(m, 'test.csv')"))[0],
            "it",
        )
    }

    #[track_caller]
    fn scikit_learn(&self, what: &str) -> Vec<Value> {
        let mut command = std::process::Command::new(python());
        let ended = command
            .args([&project_file("tests/reference/likelihoods.py"), what])
            .arg(self.path(""))
            .output()
            .unwrap();
        assert!(ended.status.success(), "{}", String::from_utf8_lossy(&ended.stderr));
        json_lines(str::from_utf8(&ended.stdout).unwrap())
    }

    /// Compares `evaluate` with scikit-learn's metrics of the same predictions, and the report with those.
    #[track_caller]
    fn assert_metrics(&self, headings: &[(&str, &str)]) {
        self.save("scored.parquet", "FROM predict(m, 'test.csv')");
        let (ours, theirs, page) =
            (self.tested(), self.scikit_learn("metrics").remove(0), report(self, "m --data test.csv"));
        for (heading, name) in headings {
            assert_close(&[number(&ours, name)], &[number(&theirs, name)], 1e-9);
            assert_shows(cells(section(&page, "accuracy"), heading)[0], number(&ours, name));
        }
    }
}
