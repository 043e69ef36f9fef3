//! The negative binomial distribution of a count, by its mean and its variance.

use dgp_math::internal::normal_cdf;
use statrs::function::beta::beta_reg;

/// A larger size is Poisson's for all purposes, and would cost the log density its digits.
const MOST_SIZE: f64 = 1e7;
/// Where the count and the size are both past this, the beta function converges slowly, and the distribution is as
/// good as a gamma.
const SMOOTH: f64 = 2000.0;
const LEAST_MEAN: f64 = 1e-100;

/// y log(y/μ) − (y − μ), twice.
pub fn poisson_deviance(count: f64, mean: f64) -> f64 {
    2.0 * (if count > 0.0 { count * libm::log(count / mean) } else { 0.0 } - count + mean)
}

#[derive(Clone, Copy, Debug)]
pub struct Counts {
    pub mean: f64,
    /// The variance is μ + μ²/size.
    size: f64,
}

impl Counts {
    /// The variance is μ + `dispersion` μ².
    pub fn new(mean: f64, dispersion: f64) -> Self {
        Self {
            mean: mean.max(LEAST_MEAN),
            size: dispersion.recip().clamp(LEAST_MEAN, MOST_SIZE * mean.max(1.0)),
        }
    }

    pub fn with_std(mean: f64, std: f64) -> Self {
        Self::new(mean, ((std * std - mean) / (mean * mean)).max(0.0))
    }

    pub fn std(self) -> f64 {
        (self.mean * (1.0 + self.mean / self.size)).sqrt()
    }

    pub fn log_density(self, count: f64) -> f64 {
        let Self { mean, size } = self;
        let of_zero = -size * libm::log1p(mean / size);
        if count == 0.0 {
            return of_zero;
        }
        let ways = match size > 1e4 * count {
            true => count * (libm::log(size) + 0.5 * (count - 1.0) / size),
            false => libm::lgamma(count + size) - libm::lgamma(size),
        };
        of_zero + ways - libm::lgamma(count + 1.0) + count * libm::log(mean / (mean + size))
    }

    /// The probability of `count`, which is whole, or less.
    pub fn up_to(self, count: f64) -> f64 {
        let Self { mean, size } = self;
        if count < 1.0 {
            return if count < 0.0 { 0.0 } else { libm::exp(self.log_density(0.0)) };
        }
        if count.min(size) > SMOOTH {
            // Wilson and Hilferty's cube root, for a gamma of the same skew.
            let (skew, score) = ((1.0 + 2.0 * mean / size) / self.std(), (count + 0.5 - mean) / self.std());
            return normal_cdf(6.0 / skew * (libm::cbrt(1.0 + 0.5 * skew * score) - 1.0) + skew / 6.0);
        }
        let size = size.min(MOST_SIZE);
        beta_reg(size, count + 1.0, size / (size + mean))
    }

    /// The least count that has `share` of the probability at or below it.
    pub fn quantile(self, share: f64) -> f64 {
        let (mut below, mut enough) = (-1.0, self.mean.floor());
        while self.up_to(enough) < share && enough < 1e18 {
            (below, enough) = (enough, 2.0 * enough + 1.0);
        }
        loop {
            let middle = (0.5 * (below + enough)).floor();
            if middle <= below || middle >= enough {
                return enough;
            }
            if self.up_to(middle) < share { below = middle } else { enough = middle }
        }
    }

    /// Whole numbers, between which lie the mean and at least `level` of the probability.
    pub fn interval(self, level: f64) -> [f64; 2] {
        let [lower, upper] = [0.5 - 0.5 * level, 0.5 + 0.5 * level].map(|share| self.quantile(share));
        [lower.min(self.mean.floor()), upper.max(if self.mean > LEAST_MEAN { self.mean.ceil() } else { 0.0 })]
    }

    /// One less the lowest level whose interval holds `count`.
    pub fn p_value(self, count: f64) -> f64 {
        let [lower, upper] = self.interval(0.0);
        if (lower..=upper).contains(&count) {
            return 1.0;
        }
        (2.0 * self.up_to(count.floor()).min(1.0 - self.up_to(count.ceil() - 1.0))).clamp(0.0, 1.0)
    }
}
