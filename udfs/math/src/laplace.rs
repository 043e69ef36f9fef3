//! Laplace's method for one expert (Rasmussen and Williams 2006, 3.4 and 5.5.1). Newton's steps to the mode f are
//! Gaussian fits to the rows' sites, whose noise variances are 1/W. With α = K⁻¹f and m the rows' prior means:
//!
//! ```text
//! log p ≈ Σ w log p(y | m + f) − ½ αᵀf − ½ log|K + W⁻¹| − ½ Σ log W
//! ```

use std::cell::RefCell;

use pulp::{Simd, WithSimd};

use crate::cholesky::Factor;
use crate::expert::RowNoise;
use crate::family::Family;
use crate::large::LARGE_ROWS;
use crate::likelihood::{LikelihoodTotals, likelihood_of_sites};
use crate::simd::InstructionSet;
use crate::solved::SolvedExpert;
use crate::sums::Sums;
use crate::{Error, Expert, Hyperparameters, Likelihood};

/// The information grows with the square of the inputs, and past this many is not summed.
pub const MOST_CURVED_INPUTS: usize = 128;
const MOST_STEPS: usize = 60;
const MOST_HALVINGS: usize = 40;
/// The search ends with a step that gains fewer nats: for a gradient, and for a prediction.
const EXACT: f64 = 1e-5;
const ROUGH: f64 = 0.1;
/// An expert that has, and expects, less of a class than this many rows leaves it to the prior.
const NEGLIGIBLE_ROWS: f64 = 0.05;
/// Where a class is sure its sites are flat, and the true variance is the prior's however near the rows are. So the
/// variance that weighs the experts is that under this much noise, over the signal's.
const NUGGET_OF_DISTANCE: f64 = 0.1;

/// An expert's rows, each with a weight and a prior mean for each latent function.
pub struct Laplace {
    family: Family,
    /// With the inputs alone.
    points: Expert,
    weights: Vec<f64>,
    /// For each function, that of each row.
    means: Vec<Vec<f64>>,
    /// For classes it has no noise, which they could not tell from a smaller signal.
    theta: Hyperparameters,
}

/// One latent function at the rows, less its prior mean.
#[derive(Clone)]
struct Mode {
    latent: Vec<f64>,
    alpha: Vec<f64>,
}

impl Laplace {
    /// Each of the `rows`' points has the kernel's inputs, then a weight, then the prior means.
    pub fn new(family: Family, rows: &Expert, theta: &Hyperparameters) -> Result<Self, Error> {
        let dims = theta.length_scales().len();
        let column = |at: usize| Vec::from_iter(rows.x().iter().skip(at).step_by(rows.dims()).copied());
        if rows.dims() < dims + 2
            || !rows.noise.is_empty()
            || column(dims).iter().any(|weight| *weight <= 0.0)
        {
            return Err(Error::invalid(format!(
                "a point needs the kernel's {dims} inputs, a positive weight and a prior mean"
            )));
        }
        let functions = rows.dims() - dims - 1;
        let most = if family == Family::Poisson { f64::MAX } else { functions.max(2) as f64 - 1.0 };
        if let Some(bad) = rows.y().iter().find(|y| !(0.0..=most).contains(*y)) {
            return Err(Error::invalid(format!("{bad} is no outcome of the family `{}`", family.name())));
        }
        if rows.rows() > LARGE_ROWS {
            return Err(Error::invalid(format!(
                "an expert of classes or counts has at most {LARGE_ROWS} rows, not {}",
                rows.rows()
            )));
        }
        let noise = if family == Family::Bernoulli { 0.0 } else { theta.noise_std() };
        Ok(Self {
            family,
            points: rows.with_inputs(dims),
            weights: column(dims),
            means: (dims + 1..rows.dims()).map(column).collect(),
            theta: Hyperparameters::new(
                theta.kernel(),
                theta.length_scales().to_vec(),
                theta.signal_std(),
                noise,
            )?,
        })
    }

    /// Each row's outcome, prior mean and weight.
    fn rows(&self, function: usize) -> impl Iterator<Item = (f64, f64, f64)> {
        let outcomes = self.points.y().iter().map(move |&y| Family::outcome(y, function, self.means.len()));
        outcomes.zip(&self.means[function]).zip(&self.weights).map(|((y, mean), weight)| (y, *mean, *weight))
    }

    fn log_posterior(&self, function: usize, Mode { latent, alpha }: &Mode) -> f64 {
        let terms = self.rows(function).zip(latent.iter().zip(alpha));
        terms
            .map(|((y, mean, weight), (f, alpha))| {
                weight * self.family.log_density(y, mean + f) - 0.5 * alpha * f
            })
            .sum()
    }

    /// The Gaussian rows that stand for the outcomes near `latent`, with their skews.
    fn sites_at(&self, function: usize, latent: &[f64]) -> Result<(Expert, Vec<f64>), Error> {
        let (mut targets, mut noise, mut skews) = (Vec::new(), Vec::new(), Vec::new());
        for ((y, mean, weight), f) in self.rows(function).zip(latent) {
            let site = self.family.site(y, mean + f);
            targets.push(f + site.step);
            noise.push(RowNoise { weight: 1.0, known: (weight * site.curvature).recip() });
            skews.push(site.skew);
        }
        Ok((self.points.with_targets(targets)?.with_noise(noise)?, skews))
    }

    fn prior(&self) -> Mode {
        Mode { latent: vec![0.0; self.points.rows()], alpha: vec![0.0; self.points.rows()] }
    }

    fn mode(&self, set: InstructionSet, function: usize, tolerance: f64) -> Result<Mode, Error> {
        thread_local! {
            static FACTOR: RefCell<Factor> = RefCell::default();
        }
        let mut mode = self.prior();
        let mut height = self.log_posterior(function, &mode);
        for _ in 0..MOST_STEPS {
            let sites = self.sites_at(function, &mode.latent)?.0;
            let alpha = FACTOR
                .with_borrow_mut(|factor| set.run(Solve { sites: &sites, theta: &self.theta, factor }))?;
            let latent =
                (0..alpha.len()).map(|row| sites.y()[row] - sites.noise[row].known * alpha[row]).collect();
            let (mut next, mut halvings) = (Mode { latent, alpha }, 0);
            let mut gain = self.log_posterior(function, &next) - height;
            while gain < -tolerance && halvings < MOST_HALVINGS {
                for (new, old) in [(&mut next.latent, &mode.latent), (&mut next.alpha, &mode.alpha)] {
                    new.iter_mut().zip(old).for_each(|(new, old)| *new = 0.5 * (*new + old));
                }
                (gain, halvings) = (self.log_posterior(function, &next) - height, halvings + 1);
            }
            if halvings < MOST_HALVINGS {
                (mode, height) = (next, height + gain);
            }
            if gain < tolerance {
                break;
            }
        }
        Ok(mode)
    }

    /// The first function's sites at its mode. A Gaussian fit to them is the posterior.
    pub fn sites(&self) -> Result<Expert, Error> {
        Ok(self.sites_at(0, &self.mode(InstructionSet::best(), 0, EXACT)?.latent)?.0)
    }

    /// Of one latent function, with the information.
    pub fn likelihood(&self, set: InstructionSet, function: usize) -> Result<Likelihood, Error> {
        let mode = self.mode(set, function, EXACT)?;
        let (sites, skews) = self.sites_at(function, &mode.latent)?;
        let mut found = likelihood_of_sites(set, &sites, &self.theta, true, &skews)?;
        // The sites' own likelihood has the prior and the determinant. Their densities give way to the outcomes'.
        for (row, (y, mean, weight)) in self.rows(function).enumerate() {
            let (f, variance) = (mode.latent[row], sites.noise[row].known);
            let of_site =
                (sites.y()[row] - f).powi(2) / variance + libm::log(std::f64::consts::TAU * variance);
            found.value += weight * self.family.log_density(y, mean + f) + 0.5 * of_site;
        }
        Ok(found)
    }

    /// Adds each function's likelihood as that of an expert.
    pub fn add_likelihood(&self, sums: &mut Sums) -> Result<(), Error> {
        let (rows, dims) = (self.points.rows(), self.points.dims());
        (0..self.means.len()).try_for_each(|function| {
            let found = self.likelihood(InstructionSet::best(), function);
            LikelihoodTotals::add(sums, found, rows, dims + 2, dims <= MOST_CURVED_INPUTS)
        })
    }

    pub fn solved(&self) -> Result<SolvedExpert, Error> {
        let mode = |function: usize| {
            let rows = self.rows(function).map(|(y, mean, weight)| weight * (y + self.family.mean(mean)));
            let is_absent = self.means.len() > 1 && rows.sum::<f64>() < NEGLIGIBLE_ROWS;
            if is_absent { Ok(self.prior()) } else { self.mode(InstructionSet::best(), function, ROUGH) }
        };
        let modes = (0..self.means.len()).map(mode).collect::<Result<Vec<_>, _>>()?;
        let sites = self.sites_at(0, &modes[0].latent)?.0;
        let nugget =
            (self.family == Family::Bernoulli).then(|| NUGGET_OF_DISTANCE * self.theta.signal_variance());
        Ok(SolvedExpert::of_modes(
            &sites,
            &self.theta,
            modes.into_iter().map(|mode| mode.alpha).collect(),
            nugget,
        ))
    }
}

/// Gives α for the sites.
struct Solve<'a> {
    sites: &'a Expert,
    theta: &'a Hyperparameters,
    factor: &'a mut Factor,
}

impl WithSimd for Solve<'_> {
    type Output = Result<Vec<f64>, Error>;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Self::Output {
        self.factor.compute(simd, self.sites, self.theta, None)?;
        let mut alpha = self.factor.back_substitute(simd);
        alpha.truncate(self.sites.rows());
        Ok(alpha)
    }
}
