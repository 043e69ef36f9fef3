//! A series' GP inside its history. A row is judged from the rows on both sides, without those at its own time:
//!
//! ```text
//! α₋ᵢ = α − K⁻¹eᵢ αᵢ / K⁻¹ᵢᵢ        kᵀK₋ᵢ⁻¹k = kᵀK⁻¹k − (eᵢᵀK⁻¹k)² / K⁻¹ᵢᵢ
//! ```

use dgp_math::Error;
use faer::Mat;

use crate::covariance::{Covariance, Lags, cross};
use crate::filter::{Belief, unfactorised};
use crate::kernel::{Kernel, NOISE};
use crate::likelihood::PRIOR_ROWS;
use crate::linear::{Inverse, add_scaled, dot, solve_lower, times};
use crate::volatility::Volatility;
use crate::window::Window;

/// Of this many rows, at most one is set aside as an outlier.
const RARITY: usize = 20;
/// In deviations.
const OUTLYING: f64 = 4.0;

pub(crate) struct Smoother {
    kernel: Kernel,
    window: Window,
    factor: Mat<f64>,
    inverse: Mat<f64>,
    alpha: Vec<f64>,
    /// The sum of the rows' squared standardised errors, each predicted without itself.
    squares: f64,
    volatility: Volatility,
}

impl Smoother {
    pub(crate) fn new(kernel: Kernel, window: Window) -> Result<Self, Error> {
        let lags = Lags::within(&window);
        let covariance = Covariance::new(&kernel, &window, &lags, false);
        let factor = covariance.factor().ok_or_else(unfactorised)?;
        let (inverse, rows) = (Inverse::of_factor(&factor).matrix, window.len());
        let mut alpha = times(&inverse, &covariance.centred());
        let square = |alpha: &[f64], row: usize| alpha[row].powi(2) / inverse[(row, row)];
        let sum = |alpha: &[f64]| (0..rows).map(|row| square(alpha, row)).sum::<f64>();
        // An outlier takes the value that the others predict, so that its neighbours do not look odd too.
        for _ in 0..rows / RARITY {
            let worst =
                (0..rows).max_by(|&a, &b| square(&alpha, a).total_cmp(&square(&alpha, b))).unwrap_or(0);
            if square(&alpha, worst) <= OUTLYING.powi(2) * sum(&alpha) / rows as f64 {
                break;
            }
            let error = alpha[worst] / inverse[(worst, worst)];
            add_scaled(&mut alpha, -error, inverse.col_as_slice(worst));
        }
        let volatility = Volatility::measure(
            &kernel.periods,
            &window.positions,
            (0..rows).map(|row| square(&alpha, row).sqrt()).collect(),
        );
        let squares = (0..rows).map(|row| square(&alpha, row) / volatility.at(window.positions[row])).sum();
        Ok(Self { squares, volatility, kernel, window, factor, inverse, alpha })
    }

    pub(crate) fn judge(&self, queries: &Window) -> Vec<Belief> {
        let (mut beliefs, mut each, rows) =
            (Vec::new(), cross(&self.kernel, &self.window, queries), self.window.len());
        for positions in queries.positions.chunks(8) {
            let (mut sides, mut open) = (vec![[0.0; 8]; rows], Vec::new());
            for (lane, (position, cross)) in positions.iter().zip(&mut each).enumerate() {
                let covariances: Vec<f64> = cross.sums().collect();
                sides.iter_mut().zip(&covariances).for_each(|(side, value)| side[lane] = *value);
                let (mut alpha, mut variance, mut scale) =
                    (self.alpha.clone(), cross.variance, (self.squares, rows as f64));
                if let Ok(own) = self.window.positions.binary_search(position) {
                    let column = self.inverse.col_as_slice(own);
                    add_scaled(&mut alpha, -self.alpha[own] / column[own], column);
                    variance += dot(column, &covariances).powi(2) / column[own];
                    scale = (
                        (scale.0 - self.alpha[own].powi(2) / column[own] / self.volatility.at(*position))
                            .max(0.0),
                        scale.1 - 1.0,
                    );
                }
                let scale = self.volatility.at(*position) * (scale.0 + PRIOR_ROWS) / (scale.1 + PRIOR_ROWS);
                open.push((cross.mean(self.kernel.mean(*position), &alpha), variance, scale));
            }
            solve_lower(&self.factor, &mut sides);
            beliefs.extend(open.into_iter().enumerate().map(|(lane, (parts, variance, scale))| {
                let explained: f64 = sides.iter().map(|side| side[lane] * side[lane]).sum();
                let latent_variance = scale * (variance - explained).max(1e-12 * variance);
                Belief { parts, latent_variance, noise_variance: scale * self.kernel.variance(NOISE) }
            }));
        }
        beliefs
    }
}
