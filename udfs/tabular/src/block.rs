//! The posterior of one term's weights, given the residuals of all the others.

use crate::additive::Effect;
use crate::directions::{Gram, Group, Kind, dot, groups};
use crate::draws::Draws;
use crate::shrinkage::{Odds, Prior, VARIANCES};
use crate::table::mean;
use crate::term::{Shape, Term};

/// The least sum of squares of a knot's basis function over the rows. Rows of a sure class weigh next to nothing, and
/// bear their knots all the same.
const LEAST_SUPPORT: f64 = 0.3;
const LEAST_SUPPORT_OF_SITES: f64 = 1e-4;

struct Shrunk {
    group: Group,
    penalties: Odds,
    odds: Odds,
    /// The fraction of each direction's least-squares weight that is kept.
    kept: Vec<f64>,
}

/// What some drawn weights say about the noise's variance, to which their priors are tied.
#[derive(Default)]
pub(crate) struct Penalty {
    pub(crate) squares: f64,
    pub(crate) count: f64,
}

pub(crate) struct Block {
    pub(crate) gram: Gram,
    groups: Vec<Shrunk>,
}

impl Block {
    /// At first, each group has the prior variance `variance`, over the noise's.
    pub(crate) fn new(term: &Term, gram: Gram, prior: &Prior, variance: f64) -> Self {
        let shrunk = |group: Group| Shrunk {
            penalties: prior.penalties(&group.strengths),
            odds: [0.0; VARIANCES],
            kept: group
                .strengths
                .iter()
                .map(|strength| variance * strength / (1.0 + variance * strength))
                .collect(),
            group,
        };
        Self { groups: groups(term, &gram).into_iter().map(shrunk).collect(), gram }
    }

    pub(crate) fn posteriors(&self) -> impl Iterator<Item = (Kind, &Odds)> {
        self.groups.iter().map(|shrunk| (shrunk.group.kind, &shrunk.odds))
    }

    /// Chooses the shrinkage. `sums` is Φᵀ times what the other terms leave, and `noise` is a variance.
    pub(crate) fn weigh(&mut self, sums: &[f64], noise: f64, prior: &Prior) {
        for Shrunk { group, penalties, odds, kept } in &mut self.groups {
            let scores: Vec<f64> =
                group.directions.iter().map(|direction| dot(direction, sums).powi(2)).collect();
            let likelihoods = std::array::from_fn(|at| {
                let variance = prior.variances[at];
                if group.kind == Kind::Levels {
                    return levels_likelihood(&group.strengths, sums, variance, noise) - 0.5 * penalties[at];
                }
                let left = scores
                    .iter()
                    .zip(&group.strengths)
                    .map(|(score, strength)| score / (1.0 + variance * strength));
                -0.5 * (left.sum::<f64>() / noise + penalties[at])
            });
            *odds = prior.posterior(group.kind, likelihoods);
            kept.iter_mut()
                .zip(&group.strengths)
                .for_each(|(kept, strength)| *kept = prior.kept(odds, *strength));
        }
    }

    /// The weights' posterior means for such `sums`. They average zero over the rows.
    pub(crate) fn solve(&self, sums: &[f64]) -> Vec<f64> {
        let mut weights = vec![0.0; sums.len()];
        for Shrunk { group, kept, .. } in &self.groups {
            if group.kind == Kind::Levels {
                let levels =
                    || group.strengths.iter().zip(sums).zip(kept).filter(|((rows, _), _)| **rows > 0.0);
                // The levels are shrunk towards a centre in which a frequent one counts little more than a rare one.
                let (pull, total) = levels().fold((0.0, 1e-300), |(pull, total), ((rows, sum), kept)| {
                    (pull + (1.0 - kept) * sum, total + (1.0 - kept) * rows)
                });
                let (centre, rows) = (pull / total, group.strengths.iter().sum::<f64>());
                let mean = sums.iter().sum::<f64>() / rows.max(1.0);
                for (((weight, rows), sum), kept) in
                    weights.iter_mut().zip(&group.strengths).zip(sums).zip(kept)
                {
                    *weight = centre - mean + if *rows > 0.0 { kept * (sum / rows - centre) } else { 0.0 };
                }
            }
            for (direction, kept) in group.directions.iter().zip(kept) {
                let amount = kept * dot(direction, sums);
                weights.iter_mut().zip(direction).for_each(|(weight, step)| *weight += amount * step);
            }
        }
        weights
    }

    /// A draw from the posterior that `weigh` found, whose `mean` is given. Levels stay at that.
    pub(crate) fn draw(
        &self,
        (sums, mean): (&[f64], Vec<f64>),
        noise: f64,
        prior: &Prior,
        draws: &mut Draws,
        penalty: &mut Penalty,
    ) -> Vec<f64> {
        if self.groups.iter().any(|shrunk| shrunk.group.kind == Kind::Levels) {
            penalty.squares += (dot(&mean, sums) - dot(&mean, &self.gram.times(&mean))).max(0.0);
            return mean;
        }
        let mut weights = vec![0.0; sums.len()];
        for Shrunk { group, odds, .. } in &self.groups {
            let variance = prior.variances[draws.among(odds)];
            for (direction, strength) in
                group.directions.iter().zip(&group.strengths).filter(|_| variance > 0.0)
            {
                let ratio = variance * strength;
                let kept = ratio / (1.0 + ratio);
                let amount = kept * dot(direction, sums) + (noise * kept).sqrt() * draws.normal();
                penalty.squares += amount * amount / ratio;
                penalty.count += 1.0;
                weights.iter_mut().zip(direction).for_each(|(weight, step)| *weight += amount * step);
            }
        }
        weights
    }

    /// The term with these weights, and their posterior variances.
    pub(crate) fn effect(&self, term: &Term, mut weights: Vec<f64>, noise: f64, of_sites: bool) -> Effect {
        let (rows, mut variances, mut reliability) = (&self.gram.diagonal, vec![0.0; weights.len()], 1.0);
        for Shrunk { group, kept, .. } in &self.groups {
            if group.kind == Kind::Levels {
                reliability = dot(kept, rows) / rows.iter().sum::<f64>().max(1.0);
                let measured = |level: usize| (rows[level] > 0.0).then(|| noise * kept[level] / rows[level]);
                // A level without rows is as uncertain as the others differ.
                let spread =
                    mean((0..rows.len()).filter_map(|level| Some(measured(level)? + weights[level].powi(2))));
                variances = (0..rows.len()).map(|level| measured(level).unwrap_or(spread)).collect();
            }
            for (direction, kept) in group.directions.iter().zip(kept) {
                variances
                    .iter_mut()
                    .zip(direction)
                    .for_each(|(variance, step)| *variance += noise * kept * step * step);
            }
        }
        let missing = term.points.len();
        if term.shape == Shape::Curve {
            let least = if of_sites { LEAST_SUPPORT_OF_SITES } else { LEAST_SUPPORT };
            bridge(&term.points, |knot| rows[knot] >= least, &mut weights, &mut variances);
        }
        if rows[missing] == 0.0 {
            (weights[missing], variances[missing]) = (0.0, 0.0);
        }
        Effect { term: term.clone(), weights, variances, reliability }
    }
}

/// Sets the knots that hardly a row lies near, whose weights could be anything, from the others.
fn bridge(knots: &[f64], is_borne: impl Fn(usize) -> bool, weights: &mut [f64], variances: &mut [f64]) {
    let borne: Vec<usize> = (0..knots.len()).filter(|&knot| is_borne(knot)).collect();
    if borne.len() == knots.len() || borne.is_empty() {
        return;
    }
    let of_borne =
        |values: &[f64]| borne.iter().map(|&knot| values[knot]).chain([0.0; 2]).collect::<Vec<_>>();
    let term =
        Term { column: 0, shape: Shape::Curve, points: borne.iter().map(|&knot| knots[knot]).collect() };
    let curve = Effect { term, weights: of_borne(weights), variances: of_borne(variances), reliability: 1.0 };
    for knot in (0..knots.len()).filter(|knot| !borne.contains(knot)) {
        let doubt = curve.doubt(knots[knot]);
        (weights[knot], variances[knot]) = (curve.at(knots[knot]), doubt.familiar + doubt.overshoot);
    }
}

/// Of the levels' means, with their centre integrated out, and without the determinant.
fn levels_likelihood(rows: &[f64], sums: &[f64], variance: f64, noise: f64) -> f64 {
    let (mut squares, mut pull, mut total) = (0.0, 0.0, 1e-300);
    for (&rows, &sum) in rows.iter().zip(sums).filter(|(rows, _)| **rows > 0.0) {
        let left = 1.0 / (1.0 + variance * rows);
        (squares, pull, total) = (squares + left * sum * sum / rows, pull + left * sum, total + left * rows);
    }
    -0.5 * ((squares - pull * pull / total) / noise + libm::log(total))
}
