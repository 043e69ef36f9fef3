//! A series' GP, taken a row at a time. With K = LLᵀ in the order of time and z = L⁻¹(y − m), row j as forecast from the
//! rows before o has
//!
//! ```text
//! mean = mⱼ + Σ(i < o) Lⱼᵢ zᵢ        variance = Σ(o ≤ i ≤ j) Lⱼᵢ²
//! ```
//!
//! So one factor gives the forecasts from every origin.

use dgp_math::Error;
use faer::Mat;

use crate::covariance::{Covariance, Lags, cross};
use crate::events::Events;
use crate::kernel::{Kernel, NOISE, PARTS, Parts};
use crate::likelihood::PRIOR_ROWS;
use crate::linear::{add_scaled, dot, solve_lower};
use crate::volatility::Volatility;
use crate::window::Window;

/// In deviations, the most that one surprise moves the forecast, and the most that it counts in the variance.
const MOST_SURPRISE: [f64; 2] = [3.0, 8.0];
/// After so many such surprises to one side, the level has changed, and is believed.
const DOUBTED_ROWS: i32 = 2;
const SETTLING_ROWS: f64 = 20.0;
/// The weight of the latest surprises in the variance, against that of all.
const RECENT_SHARE: f64 = 0.6;
/// Hyperparameters from n rows raise the variance by this over n.
const DOUBTED_FREEDOM: f64 = 3.0;

/// What a GP says of a row, in the series' standardised units.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Belief {
    pub(crate) parts: Parts,
    pub(crate) latent_variance: f64,
    pub(crate) noise_variance: f64,
}

impl Belief {
    pub(crate) fn centre(&self) -> f64 {
        self.parts.iter().sum()
    }

    /// With the `scatter` of replicates, and the doubt about hyperparameters that come from only so many `rows`.
    pub(crate) fn completed(self, scatter: f64, rows: usize) -> Self {
        let doubted = self.scaled(1.0 + DOUBTED_FREEDOM / rows as f64);
        Self { noise_variance: doubted.noise_variance + scatter, ..doubted }
    }

    pub(crate) fn scaled(self, factor: f64) -> Self {
        Self {
            latent_variance: factor * self.latent_variance,
            noise_variance: factor * self.noise_variance,
            ..self
        }
    }

    /// The mixture of several members' beliefs, each with its weight.
    pub(crate) fn mixed(beliefs: impl Iterator<Item = (Self, f64)> + Clone) -> Self {
        let centre: f64 = beliefs.clone().map(|(one, weight)| weight * one.centre()).sum();
        beliefs.fold(Self::default(), |sum, (one, weight)| Self {
            parts: std::array::from_fn(|part| sum.parts[part] + weight * one.parts[part]),
            latent_variance: sum.latent_variance
                + weight * (one.latent_variance + (one.centre() - centre).powi(2)),
            noise_variance: sum.noise_variance + weight * one.noise_variance,
        })
    }
}

pub(crate) fn unfactorised() -> Error {
    Error::Invalid("a series' matrix does not factorise; train again".into())
}

pub(crate) struct Filter {
    kernel: Kernel,
    window: Window,
    factor: Mat<f64>,
    surprises: Vec<f64>,
    /// Each surprise's size, before it was doubted.
    sizes: Vec<f64>,
    /// The same with its sign, in the target's standardised units.
    errors: Vec<f64>,
    doubted: Vec<usize>,
    alpha: Vec<f64>,
}

/// How the errors of a series' forecasts are read.
#[derive(Clone, Copy)]
pub(crate) struct Hindsight {
    /// Over how many rows their size may change.
    pub(crate) memory: f64,
    /// If the series is daily and has a yearly season, that season's part.
    pub(crate) year: Option<usize>,
}

/// What the errors up to some row say that the kernel does not.
struct Lessons {
    variance: f64,
    volatility: Volatility,
    events: Option<(Events, usize)>,
}

impl Lessons {
    fn apply(&self, belief: Belief, position: i64) -> Belief {
        let mut belief = belief.scaled(self.variance * self.volatility.at(position));
        self.events.iter().for_each(|(events, part)| events.add_to(&mut belief, position, *part));
        belief
    }
}

impl Filter {
    /// Unless `is_lumpy`, large surprises are doubted.
    pub(crate) fn new(kernel: Kernel, window: Window, is_lumpy: bool) -> Result<Self, Error> {
        let lags = Lags::within(&window);
        let covariance = Covariance::new(&kernel, &window, &lags, false);
        let (factor, mut surprises) = (covariance.factor().ok_or_else(unfactorised)?, covariance.centred());
        let (mut squares, mut run, mut sizes) = (PRIOR_ROWS, 0i32, Vec::new());
        let (mut errors, mut doubted) = (Vec::new(), Vec::new());
        for row in 0..window.len() {
            let below = &factor.col_as_slice(row)[row..];
            let mut surprise = surprises[row] / below[0];
            // The first rows say little of what is usual.
            let usual = squares / (PRIOR_ROWS + row as f64) * (1.0 + SETTLING_ROWS / (1 + row) as f64);
            let ([most, most_counted], side) =
                (MOST_SURPRISE.map(|most| most * usual.sqrt()), surprise.signum() as i32);
            run = if surprise.abs() <= most {
                0
            } else if run.signum() == side {
                run + side
            } else {
                side
            };
            sizes.push(surprise.abs().min(most_counted));
            squares += sizes[row].powi(2);
            errors.push(surprises[row]);
            if !is_lumpy && (1..=DOUBTED_ROWS).contains(&run.abs()) {
                doubted.push(row);
                surprise = surprise.clamp(-most, most);
            }
            surprises[row] = surprise;
            add_scaled(&mut surprises[row + 1..], -surprise, &below[1..]);
        }
        let mut alpha = surprises.clone();
        for row in (0..window.len()).rev() {
            let below = &factor.col_as_slice(row)[row..];
            alpha[row] = (alpha[row] - dot(&below[1..], &alpha[row + 1..])) / below[0];
        }
        Ok(Self { kernel, window, factor, surprises, sizes, errors, doubted, alpha })
    }

    /// From the rows before `end`, with more weight on the last `memory` of them. The first only sets the constant.
    fn lessons(&self, end: usize, Hindsight { memory, year }: Hindsight) -> Lessons {
        let (positions, sizes) = (&self.window.positions[1..end], &self.sizes[1..end]);
        let volatility = Volatility::measure(&self.kernel.periods, positions, sizes.to_vec());
        let squares =
            Vec::from_iter(positions.iter().zip(sizes).map(|(at, size)| size * size / volatility.at(*at)));
        let [recent, all] = [1.0 - memory.recip(), 1.0].map(|fading| {
            let add = |(sum, count): (f64, f64), square: &f64| (fading * sum + square, fading * count + 1.0);
            let (sum, count) = squares.iter().fold((PRIOR_ROWS, PRIOR_ROWS), add);
            sum / count
        });
        let doubted = &self.doubted[..self.doubted.partition_point(|row| *row < end)];
        let events =
            year.map(|part| (Events::measure(&self.window.positions[..end], &self.errors, doubted), part));
        Lessons { variance: RECENT_SHARE * recent + (1.0 - RECENT_SHARE) * all, volatility, events }
    }

    /// The mean of one season's own term.
    pub(crate) fn season(&self, season: usize, queries: &Window) -> Vec<f64> {
        let (kernel, rows) =
            (&self.kernel, Window { positions: self.window.positions.clone(), ..Window::default() });
        cross(kernel, &rows, queries).map(|cross| cross.mean([0.0; PARTS], &self.alpha)[1 + season]).collect()
    }

    /// From all the rows.
    pub(crate) fn forecast(&self, queries: &Window, hindsight: Hindsight) -> Vec<Belief> {
        let (mut beliefs, mut each) = (Vec::new(), cross(&self.kernel, &self.window, queries));
        let (lessons, noise_variance) =
            (self.lessons(self.window.len(), hindsight), self.kernel.variance(NOISE));
        for positions in queries.positions.chunks(8) {
            let (mut sides, first) = (vec![[0.0; 8]; self.window.len()], beliefs.len());
            for (lane, (position, cross)) in positions.iter().zip(&mut each).enumerate() {
                sides.iter_mut().zip(cross.sums()).for_each(|(side, value)| side[lane] = value);
                let parts = cross.mean(self.kernel.mean(*position), &self.alpha);
                beliefs.push(Belief { parts, latent_variance: cross.variance, noise_variance });
            }
            solve_lower(&self.factor, &mut sides);
            for (lane, belief) in beliefs[first..].iter_mut().enumerate() {
                let explained: f64 = sides.iter().map(|side| side[lane] * side[lane]).sum();
                belief.latent_variance =
                    (belief.latent_variance - explained).max(1e-12 * belief.latent_variance);
                *belief = lessons.apply(*belief, positions[lane]);
            }
        }
        beliefs
    }

    /// For each of the rising `origins`, the window's rows from there on, as forecast from those before it.
    pub(crate) fn rehearse(&self, origins: &[usize], hindsight: Hindsight) -> Vec<Vec<Belief>> {
        let (rows, first, noise) = (self.window.len(), origins[0], self.kernel.variance(NOISE));
        let mut means: Vec<f64> =
            self.window.positions[first..].iter().map(|at| self.kernel.mean(*at).iter().sum()).collect();
        let (mut all, mut taken) = (Vec::new(), 0);
        for &origin in origins {
            for column in taken..origin {
                add_scaled(
                    &mut means[origin - first..],
                    self.surprises[column],
                    &self.factor.col_as_slice(column)[origin..],
                );
            }
            taken = origin;
            let belief = |mean: &f64| {
                let mut parts = [0.0; PARTS];
                parts[0] = *mean;
                Belief { parts, latent_variance: 0.0, noise_variance: noise }
            };
            all.push(means[origin - first..].iter().map(belief).collect::<Vec<_>>());
        }
        let (mut unexplained, mut taken) = (vec![0.0; rows], rows);
        for (&origin, beliefs) in origins.iter().zip(&mut all).rev() {
            for column in origin..taken {
                let below = &self.factor.col_as_slice(column)[column..];
                unexplained[column..].iter_mut().zip(below).for_each(|(sum, entry)| *sum += entry * entry);
            }
            taken = origin;
            let lessons = self.lessons(origin, hindsight);
            for (row, belief) in (origin..).zip(beliefs) {
                belief.latent_variance = (unexplained[row] - noise).max(0.0);
                *belief = lessons.apply(*belief, self.window.positions[row]);
            }
        }
        all
    }
}
