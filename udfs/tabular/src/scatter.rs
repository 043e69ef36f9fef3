//! How the size of the errors varies from row to row: an additive model of its logarithm.

use serde::{Deserialize, Serialize};

use crate::additive::Additive;
use crate::backfit::Backfit;
use crate::table::{Table, mean, quantile};
use crate::term::Term;

const FEWEST_ROWS: usize = 60;
const FOLDS: usize = 4;
const NEWTON_STEPS: usize = 2;
/// No error counts as smaller than this much of the mean, nor as more than the next times its expected size.
const LEAST_SIZE: f64 = 0.01;
const MOST_SURPRISE: f64 = 8.0;
/// The nats that the model must gain on rows that it did not see.
const LEAST_GAIN: f64 = 3.0;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Scatter {
    log_size: Additive,
    /// It says nothing that was not tried on some rows.
    bounds: [f64; 2],
}

impl Scatter {
    /// The model of `errors`, and what it expects of each row without having seen it. None if the errors are of one
    /// size. Rows with the same one of `units` are left out together.
    pub fn fit(terms: &[Term], table: &Table, errors: &[f64], units: &[usize]) -> Option<(Self, Vec<f64>)> {
        let usual = mean(errors.iter().map(|error| error.abs()));
        if errors.len() < FEWEST_ROWS || !usual.is_normal() {
            return None;
        }
        let sizes: Vec<f64> = errors.iter().map(|error| (error.abs() / usual).max(LEAST_SIZE)).collect();
        let backfit = Backfit::new(terms, table);
        let mut log_size = backfit.fit(&sizes.iter().map(|size| libm::log(size + 0.1)).collect::<Vec<_>>());
        let mut working = Vec::new();
        for _ in 0..NEWTON_STEPS {
            let logs: Vec<f64> = table.each_row().map(|row| log_size.within_knots(row)).collect();
            let surprises = || sizes.iter().zip(&logs).map(|(size, log)| size / libm::exp(*log));
            let bias = mean(surprises().map(|surprise| surprise.min(MOST_SURPRISE)));
            let respond = |(surprise, log): (f64, &f64)| {
                log + (surprise / bias).min(MOST_SURPRISE) - 1.0 + libm::log(bias)
            };
            working = surprises().zip(&logs).map(respond).collect();
            log_size = backfit.fit(&working);
        }
        let mut unseen = vec![0.0; table.rows];
        for fold in 0..FOLDS {
            let (held, rest): (Vec<usize>, Vec<usize>) =
                (0..table.rows).partition(|&row| units[row] % FOLDS == fold);
            let targets: Vec<f64> = rest.iter().map(|&row| working[row]).collect();
            let without = Backfit::new(terms, &table.select(rest)).fit(&targets);
            held.into_iter().for_each(|row| unseen[row] = without.within_knots(table.row(row)));
        }
        // Of Laplace errors, with the best common factor.
        let loss = |trust: f64| {
            let surprises = sizes.iter().zip(&unseen).map(|(size, log)| size / libm::exp(trust * log));
            table.rows as f64 * (libm::log(mean(surprises)) + trust * mean(unseen.iter().copied()))
        };
        let trust =
            (1..=10).map(|tenths| f64::from(tenths) / 10.0).min_by(|a, b| loss(*a).total_cmp(&loss(*b)))?;
        if loss(trust) + LEAST_GAIN > loss(0.0) {
            return None;
        }
        unseen.iter_mut().for_each(|log| *log *= trust);
        let mut sorted = unseen.clone();
        sorted.sort_unstable_by(f64::total_cmp);
        let bounds = [0.02, 0.998].map(|share| quantile(&sorted, share));
        let sizes = unseen.into_iter().map(|log| libm::exp(log.clamp(bounds[0], bounds[1]))).collect();
        Some((Self { log_size: log_size.scaled(trust).without_variances(), bounds }, sizes))
    }

    /// How large the errors of such a row are, against others'.
    pub fn size(&self, row: &[f64]) -> f64 {
        libm::exp(self.log_size.within_knots(row).clamp(self.bounds[0], self.bounds[1]))
    }
}
