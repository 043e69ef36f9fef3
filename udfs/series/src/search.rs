//! The priors of the hyperparameters, and Newton's search for the most probable ones.

use dgp_math::Error;
use faer::linalg::solvers::Solve;
use faer::{Mat, Side};
use serde::{Deserialize, Serialize};

use crate::kernel::{INPUTS, LEVEL, LINE, LINEAR, NOISE, SCALES, SEASONS, SHAPE, SHORT, TREND};
use crate::likelihood::Totals;

/// The most that one step changes a logarithm.
const LONGEST_STEP: f64 = 1.5;
/// How far from its prior's median a logarithm may go, so that a series without noise still factorises.
const FARTHEST: f64 = 7.0;
const LEAST_NOISE: f64 = 5e-4;
const MOST_HALVINGS: usize = 3;
/// Of a series' logarithms about those that all share.
const OWN_DEVIATION: f64 = 0.7;

/// Independent normal priors on the logarithms.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Prior {
    pub(crate) means: Vec<f64>,
    pub(crate) deviations: Vec<f64>,
}

pub(crate) struct Found {
    pub(crate) logs: Vec<f64>,
    /// The log likelihood with the log prior; minus infinity if nothing factorised.
    pub(crate) value: f64,
    pub(crate) converged: bool,
}

impl Prior {
    /// For a standardised series. Lengths are in ticks.
    pub(crate) fn usual(step: f64, span: f64, periods: &[f64], inputs: usize) -> Self {
        let mut prior = Self { means: vec![0.0; SCALES + inputs], deviations: vec![1.0; SCALES + inputs] };
        let mut set = |at: usize, median: f64, deviation: f64| {
            (prior.means[at], prior.deviations[at]) = (median.ln(), deviation)
        };
        set(NOISE, 0.1, 1.5);
        set(LINE, 0.5, 1.5);
        set(SHAPE, 0.5, 1.0);
        set(TREND, 0.3, 1.5);
        set(TREND + 1, span, 1.0);
        set(LEVEL, 0.3, 1.5);
        set(LEVEL + 1, span, 1.0);
        set(SHORT, 0.15, 1.5);
        set(SHORT + 1, 3.0 * step, 1.0);
        for (season, period) in periods.iter().enumerate() {
            let is_sharp = periods[..season].contains(period);
            set(SEASONS + 3 * season, if is_sharp { 0.15 } else { 0.3 }, 1.5);
            set(
                SEASONS + 3 * season + 1,
                if is_sharp { std::f64::consts::TAU * step / period } else { 0.7 },
                1.0,
            );
            set(SEASONS + 3 * season + 2, 200.0 * period, 1.5);
        }
        set(INPUTS, 0.3, 1.5);
        set(LINEAR, 0.3, 1.5);
        (0..inputs).for_each(|input| set(SCALES + input, 1.5 * (inputs as f64).sqrt(), 1.0));
        prior
    }

    /// For one of many series, around what they share.
    pub(crate) fn around(shared: &[f64]) -> Self {
        Self { means: shared.to_vec(), deviations: vec![OWN_DEVIATION; shared.len()] }
    }

    fn log_density(&self, logs: &[f64]) -> f64 {
        (0..logs.len()).map(|at| -0.5 * ((logs[at] - self.means[at]) / self.deviations[at]).powi(2)).sum()
    }

    /// Newton's step from `logs`, and what it should gain. A logarithm at its bound stays there.
    fn step(&self, logs: &[f64], totals: &Totals) -> Option<(Vec<f64>, f64)> {
        let (count, precision) = (logs.len(), |at: usize| self.deviations[at].powi(-2));
        let slope = |at: usize| totals.gradient[at] - (logs[at] - self.means[at]) * precision(at);
        let is_free = |at: usize| self.bounded(at, logs[at] + 1e-6 * slope(at).signum()) != logs[at];
        let (free, mut damping) = (Vec::from_iter((0..count).map(is_free)), 0.0);
        let gradient = Mat::from_fn(count, 1, |at, _| if free[at] { slope(at) } else { 0.0 });
        loop {
            let entry = |a: usize, b: usize| match (a == b, free[a] && free[b]) {
                (true, _) => totals.information[a * count + a].max(0.0) + precision(a) + damping,
                (false, true) => totals.information[a * count + b],
                (false, false) => 0.0,
            };
            let step =
                Mat::from_fn(count, count, entry).llt(Side::Lower).ok().map(|factor| factor.solve(&gradient));
            match step.filter(|step| step.norm_max() <= LONGEST_STEP) {
                Some(step) => {
                    let gain = 0.5 * (0..count).map(|at| step[(at, 0)] * gradient[(at, 0)]).sum::<f64>();
                    return Some((step.col_as_slice(0).to_vec(), gain));
                }
                None if damping > 1e18 => return None,
                None => damping = 2.0 * damping + 0.5,
            }
        }
    }

    fn bounded(&self, at: usize, log: f64) -> f64 {
        let log = log.clamp(self.means[at] - FARTHEST, self.means[at] + FARTHEST);
        if at == NOISE { log.max(LEAST_NOISE.ln()) } else { log }
    }

    /// Climbs from `start` until a step would gain less than `tolerance` nats.
    pub(crate) fn search(
        &self,
        start: &[f64],
        (iterations, tolerance): (u64, f64),
        mut likelihood: impl FnMut(&[f64]) -> Result<Totals, Error>,
    ) -> Result<Found, Error> {
        let value = |logs: &[f64], totals: &Totals| match totals.failed > 0.0 {
            true => f64::NEG_INFINITY,
            false => totals.value + self.log_density(logs),
        };
        let mut totals = likelihood(start)?;
        let mut found = Found { logs: start.to_vec(), value: value(start, &totals), converged: false };
        'search: for _ in 0..iterations {
            let Some((step, _)) = self.step(&found.logs, &totals).filter(|(_, gain)| *gain > tolerance)
            else {
                return Ok(Found { converged: true, ..found });
            };
            for halvings in 0..=MOST_HALVINGS {
                let moved =
                    |at: usize| self.bounded(at, found.logs[at] + step[at] / f64::from(1 << halvings));
                let logs: Vec<f64> = (0..step.len()).map(moved).collect();
                let tried = likelihood(&logs)?;
                if value(&logs, &tried) > found.value {
                    (found.value, found.logs, totals) = (value(&logs, &tried), logs, tried);
                    continue 'search;
                }
            }
            // Rounding hides what little is left to gain.
            return Ok(Found { converged: true, ..found });
        }
        Ok(found)
    }
}
