//! A sum of functions of one column each.

use serde::{Deserialize, Serialize};

use crate::term::{Shape, Term, presence};

/// Past its knots, a curve may be wrong by this much of what its steepest line would add.
const DOUBT_OF_SLOPE: f64 = 0.5;

/// One term, fitted. It averages zero over the training rows.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Effect {
    pub term: Term,
    /// For each of the term's points, then for a missing value, then for any other level.
    pub weights: Vec<f64>,
    /// Of each weight's posterior, where they are kept.
    #[serde(default)]
    pub variances: Vec<f64>,
    /// How much of its least-squares estimate an average row's level keeps. 1 for a curve.
    #[serde(default)]
    pub reliability: f64,
}

impl Effect {
    pub fn at(&self, value: f64) -> f64 {
        let (within, overshoot) = (self.term.place(value).read(&self.weights), self.term.overshoot(value));
        if overshoot == 0.0 {
            return within;
        }
        (within + overshoot * (self.weights[self.term.points.len() - 1] - self.weights[0]))
            * presence(overshoot)
    }

    pub(crate) fn doubt(&self, value: f64) -> Doubt {
        let (place, overshoot) = (self.term.place(value), self.term.overshoot(value));
        let (variance, knots) = (place.read(&self.variances), &self.weights[..self.term.points.len()]);
        match self.term.shape {
            // A level without rows has the variance of any other.
            Shape::Levels if place.share == 1.0 || Some(&variance) == self.variances.last() => {
                Doubt { new_levels: variance.sqrt(), ..Doubt::default() }
            }
            Shape::Curve if overshoot != 0.0 => {
                let [low, high] = [f64::min, f64::max].map(|end| knots.iter().copied().fold(0.0, end));
                Doubt {
                    familiar: variance,
                    new_levels: 0.0,
                    overshoot: ((high - low) * (DOUBT_OF_SLOPE * overshoot.abs()).min(1.0)).powi(2),
                }
            }
            _ => Doubt { familiar: variance, ..Doubt::default() },
        }
    }
}

/// The variance of a prediction, in parts.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Doubt {
    /// From weights that few rows have measured.
    pub familiar: f64,
    /// From numbers past the knots.
    pub overshoot: f64,
    /// A deviation, and no variance. Several new levels in one row are likely those of one new patient or shop,
    /// whose effect their terms have shared, so the deviations add.
    pub new_levels: f64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Additive {
    pub intercept: f64,
    pub effects: Vec<Effect>,
}

impl Additive {
    /// Zero, with an effect for each term.
    pub fn flat(terms: &[Term]) -> Self {
        let effect = |term: &Term| Effect {
            term: term.clone(),
            weights: vec![0.0; term.slots()],
            variances: Vec::new(),
            reliability: 0.0,
        };
        Self { intercept: 0.0, effects: terms.iter().map(effect).collect() }
    }

    /// Whether it can be evaluated on rows of `width` columns.
    pub fn suits(&self, width: usize) -> bool {
        self.effects.iter().all(|Effect { term, weights, variances, .. }| {
            term.column < width
                && weights.len() == term.slots()
                && [0, term.slots()].contains(&variances.len())
                && term.points.is_sorted_by(|a, b| a < b)
        })
    }

    pub fn at(&self, row: &[f64]) -> f64 {
        self.intercept + self.effects.iter().map(|effect| effect.at(row[effect.term.column])).sum::<f64>()
    }

    /// With each curve flat past its knots, so that it is linear in the weights.
    pub fn within_knots(&self, row: &[f64]) -> f64 {
        let at = |Effect { term, weights, .. }: &Effect| term.place(row[term.column]).read(weights);
        self.intercept + self.effects.iter().map(at).sum::<f64>()
    }

    /// Of the terms on the columns that `counts` picks.
    pub fn doubt(&self, row: &[f64], counts: impl Fn(usize) -> bool) -> Doubt {
        let effects =
            self.effects.iter().filter(|effect| !effect.variances.is_empty() && counts(effect.term.column));
        effects.map(|effect| effect.doubt(row[effect.term.column])).fold(Doubt::default(), |sum, doubt| {
            Doubt {
                familiar: sum.familiar + doubt.familiar,
                overshoot: sum.overshoot + doubt.overshoot,
                new_levels: sum.new_levels + doubt.new_levels,
            }
        })
    }

    /// The same function times `factor`, and no surer.
    pub fn scaled(mut self, factor: f64) -> Self {
        self.intercept *= factor;
        self.effects.iter_mut().flat_map(|effect| &mut effect.weights).for_each(|weight| *weight *= factor);
        self
    }

    pub fn without_variances(mut self) -> Self {
        self.effects.iter_mut().for_each(|effect| effect.variances = Vec::new());
        self
    }

    /// With each weight moved by what `limit` makes of its way to that of `other`, which has the same terms.
    pub fn towards(&self, mut other: Self, limit: impl Fn(f64) -> f64) -> Self {
        let weights = self.effects.iter().flat_map(|effect| &effect.weights).chain([&self.intercept]);
        let moved =
            other.effects.iter_mut().flat_map(|effect| &mut effect.weights).chain([&mut other.intercept]);
        moved.zip(weights).for_each(|(new, old)| *new = old + limit(*new - old));
        other
    }

    /// The number of [`Self::statistics`].
    pub fn statistics_count(&self) -> usize {
        3 + 3 * self.effects.iter().map(|effect| effect.term.slots()).sum::<usize>()
    }

    /// Gives `add` one row's terms by position. With r the residual: 1, r and r², and then for each weight
    /// φr, φ², and φ times the next weight's.
    pub fn statistics(&self, row: &[f64], y: f64, mut add: impl FnMut(usize, f64)) {
        let (residual, mut start) = (y - self.within_knots(row), 3);
        [1.0, residual, residual * residual].into_iter().enumerate().for_each(|(at, term)| add(at, term));
        for Effect { term, .. } in &self.effects {
            let place = term.place(row[term.column]);
            let (at, next) = (start + 3 * place.index as usize, f64::from(place.share));
            let own = 1.0 - next;
            for (offset, term) in
                [own * residual, own * own, own * next, next * residual, next * next].into_iter().enumerate()
            {
                if term != 0.0 {
                    add(at + offset, term);
                }
            }
            start += 3 * term.slots();
        }
    }
}
