//! How far each group of weights is shrunk: an average over prior variances, whose own prior the groups of a
//! kind learn together. That is a ridge where all matter a little, and nearly a lasso where few matter (Kim, Wang,
//! Carbonetto and Stephens, 2024).

use crate::directions::Kind;

/// The variances tried are none, and then the noise's times powers of `STEP`, from `LEAST` over the rows.
pub(crate) const VARIANCES: usize = 24;
const STEP: f64 = 3.0;
const LEAST: f64 = 0.3;
/// Imagined groups of each kind that have no effect, and that have some.
const IDLE_GROUPS: f64 = 1.0;
const ACTIVE_GROUPS: f64 = 2.0;

const KINDS: usize = Kind::Levels as usize + 1;

pub(crate) type Odds = [f64; VARIANCES];

/// The prior on a group's variance, for each kind.
pub(crate) struct Prior {
    /// Over the noise's.
    pub(crate) variances: Odds,
    shares: [Odds; KINDS],
}

impl Prior {
    pub(crate) fn new(rows: f64) -> Self {
        let variances =
            std::array::from_fn(|at| if at == 0 { 0.0 } else { LEAST / rows * STEP.powi(at as i32 - 1) });
        Self { variances, shares: [Self::imagined(); KINDS] }
    }

    fn imagined() -> Odds {
        std::array::from_fn(|at| if at == 0 { IDLE_GROUPS } else { ACTIVE_GROUPS / (VARIANCES - 1) as f64 })
    }

    pub(crate) fn learn<'a>(&mut self, posteriors: impl Iterator<Item = (Kind, &'a Odds)>) {
        self.shares = [Self::imagined(); KINDS];
        for (kind, odds) in posteriors {
            self.shares[kind as usize].iter_mut().zip(odds).for_each(|(share, odds)| *share += odds);
        }
    }

    /// The probability of each variance, from its log likelihood.
    pub(crate) fn posterior(&self, kind: Kind, likelihoods: Odds) -> Odds {
        let best = likelihoods.into_iter().fold(f64::NEG_INFINITY, f64::max);
        let odds: Odds =
            std::array::from_fn(|at| self.shares[kind as usize][at] * libm::exp(likelihoods[at] - best));
        let total: f64 = odds.iter().sum();
        odds.map(|odds| odds / total)
    }

    /// The fraction of a direction's least-squares weight that is kept.
    pub(crate) fn kept(&self, odds: &Odds, strength: f64) -> f64 {
        let kept = |(variance, odds): (&f64, &f64)| odds * variance * strength / (1.0 + variance * strength);
        self.variances.iter().zip(odds).filter(|(_, odds)| **odds > 1e-9).map(kept).sum()
    }

    /// The log determinants of the directions' covariances, for each variance.
    pub(crate) fn penalties(&self, strengths: &[f64]) -> Odds {
        self.variances.map(|variance| strengths.iter().map(|strength| libm::log1p(variance * strength)).sum())
    }
}
