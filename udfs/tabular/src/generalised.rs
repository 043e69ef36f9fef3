//! The global part of classes and counts. Each of Newton's steps is a weighted fit to the rows' sites.

use dgp_math::internal::{Family, Site};
use serde::{Deserialize, Serialize};

use crate::additive::Additive;
use crate::backfit::Backfit;
use crate::counts::Counts;
use crate::table::Table;
use crate::term::Term;

/// The steps from a constant, and from the fit to nearly the same rows.
const MOST_STEPS: [usize; 2] = [12, 3];
const MOST_HALVINGS: usize = 20;
/// A step that changes the loss by less than this share of it is the last.
const TOLERANCE: f64 = 2e-3;
/// A step may lose this share, since it may also shrink the weights more.
const SLACK: f64 = 0.05;
/// The range in which a dispersion is sought, to within a tenth of itself.
const DISPERSIONS: [f64; 2] = [1e-8, 50.0];
const SECTIONS: usize = 11;
const GOLDEN: f64 = 0.381_966;

/// Of some rows, for one latent function.
#[derive(Clone, Default)]
pub struct Outcomes {
    pub y: Vec<f64>,
    pub weights: Vec<f64>,
    /// Added to the latent values: the logarithm of an exposure.
    pub offsets: Vec<f64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Generalised {
    pub family: Family,
    pub part: Additive,
    /// Counts have the variance μ + dispersion μ², so that a few large ones do not decide the fit.
    pub dispersion: f64,
}

impl Generalised {
    pub fn constant(family: Family, latent: f64) -> Self {
        Self { family, part: Additive { intercept: latent, effects: Vec::new() }, dispersion: 0.0 }
    }

    /// The target and the weight that stand for a row in the next step.
    pub fn site(&self, values: &[f64], y: f64, weight: f64, offset: f64) -> (f64, f64) {
        let latent = self.part.within_knots(values);
        let Site { step, curvature, .. } = self.family.site(y, latent + offset);
        (latent + step, weight * curvature / (1.0 + self.dispersion * curvature))
    }

    pub fn sites(&self, table: &Table, Outcomes { y, weights, offsets }: &Outcomes) -> (Vec<f64>, Vec<f64>) {
        (0..table.rows).map(|row| self.site(table.row(row), y[row], weights[row], offsets[row])).unzip()
    }

    fn latents(&self, table: &Table, outcomes: &Outcomes) -> Vec<f64> {
        table
            .each_row()
            .zip(&outcomes.offsets)
            .map(|(values, offset)| self.part.within_knots(values) + offset)
            .collect()
    }

    /// Half the deviance.
    fn loss(&self, latents: &[f64], Outcomes { y, weights, .. }: &Outcomes) -> f64 {
        let (size, log) = (self.dispersion.max(1e-12).recip(), libm::log);
        let of_row = |y: f64, latent: f64| match self.family {
            Family::Bernoulli => -self.family.log_density(y, latent),
            Family::Poisson => {
                let expected = self.family.mean(latent);
                y * (log(y.max(1.0)) - latent) - (y + size) * libm::log1p((y - expected) / (expected + size))
            }
        };
        latents.iter().zip(y).zip(weights).map(|((latent, y), weight)| weight * of_row(*y, *latent)).sum()
    }

    /// Improves this fit, or a constant one, on the rows of `table`.
    pub fn fit(mut self, terms: &[Term], table: &Table, outcomes: &Outcomes) -> Self {
        let (backfit, is_cold) = (Backfit::new(terms, table), self.part.effects.is_empty());
        if outcomes.y.iter().all(|y| *y == outcomes.y[0])
            && (self.family == Family::Bernoulli || outcomes.y.first() < Some(&1.0))
        {
            // No finite value fits rows that lack an outcome.
            return self;
        }
        let mut latents = self.latents(table, outcomes);
        for _ in 0..MOST_STEPS[usize::from(!is_cold)] {
            if self.family == Family::Poisson {
                let means = Vec::from_iter(latents.iter().map(|latent| self.family.mean(*latent)));
                self.dispersion = dispersion(&outcomes.y, &means, &outcomes.weights);
            }
            let (before, (targets, weights)) = (self.loss(&latents, outcomes), self.sites(table, outcomes));
            let (whole, mut old) = (backfit.fit_sites(&targets, &weights), self.part.clone());
            if old.effects.is_empty() {
                old = Additive { intercept: old.intercept, ..Additive::flat(terms) };
            }
            let (mut after, mut share) = (f64::INFINITY, 2.0);
            for _ in 0..MOST_HALVINGS {
                share *= 0.5;
                self.part = old.towards(whole.clone(), |step| share * step);
                latents = self.latents(table, outcomes);
                after = self.loss(&latents, outcomes);
                if after <= before * if share == 1.0 { 1.0 + SLACK } else { 1.0 } {
                    break;
                }
            }
            if (before - after).abs() < TOLERANCE * before && share == 1.0 {
                break;
            }
        }
        self
    }
}

/// The likeliest dispersion of counts that have these means, by golden sections of its logarithm.
pub(crate) fn dispersion(y: &[f64], means: &[f64], weights: &[f64]) -> f64 {
    let at = |log: f64| {
        let rows = y.iter().zip(means).zip(weights);
        (
            log,
            rows.map(|((y, mean), weight)| weight * Counts::new(*mean, libm::exp(log)).log_density(*y))
                .sum::<f64>(),
        )
    };
    let [mut near, mut far] = DISPERSIONS.map(libm::log);
    let mut best = at(near + GOLDEN * (far - near));
    for _ in 0..SECTIONS {
        let tried = at(best.0 + GOLDEN * (far - best.0));
        if tried.1 > best.1 {
            (near, best) = (best.0, tried);
        } else {
            (near, far) = (tried.0, near);
        }
    }
    libm::exp(best.0)
}
