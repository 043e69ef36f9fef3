//! What calibrating classes and counts shares: the rows that it sees, and the fit of a few coefficients to them.

use dgp_math::internal::Quadratic;

const MOST_STEPS: usize = 30;
const REACH: f64 = 1.0;
const TOLERANCE: f64 = 1e-4;
/// The precision of each coefficient's prior.
const PRECISION: f64 = 4.0;

/// What a model says of a row before calibration. The lists have a value for each latent function.
#[derive(Clone, Debug, Default)]
pub struct Latent {
    /// The global part's.
    pub global: Vec<f64>,
    /// What the experts add to their prior mean, and then that sum.
    pub local: Vec<f64>,
    pub joint: Vec<f64>,
    /// Of the first function.
    pub variance: f64,
    /// The share of the experts' prior variance that is left.
    pub unexplained: f64,
    /// More variance, for what no held-out row was like.
    pub unmeasured: f64,
    /// From 0 among the training rows, to 1 where the model knows only how often each outcome was.
    pub remoteness: f64,
}

#[derive(Clone, Debug)]
pub struct HeldRow {
    pub latent: Latent,
    /// A count, or the number of a class.
    pub y: f64,
    /// 1 on average.
    pub weight: f64,
    pub exposure: f64,
    /// For some rows, what becomes of `latent` as each feature in turn is shuffled, equally often.
    pub shuffled: Vec<Latent>,
}

/// A loss at some coefficients.
pub(crate) struct Shape {
    pub(crate) loss: f64,
    pub(crate) slopes: Vec<f64>,
    /// The lower triangle, row by row.
    pub(crate) curvature: Vec<f64>,
}

impl Shape {
    pub(crate) fn zeros(count: usize) -> Self {
        Self { loss: 0.0, slopes: vec![0.0; count], curvature: vec![0.0; count * (count + 1) / 2] }
    }

    /// Adds `weight` times the outer product of `vector` to the leading part of the curvature.
    pub(crate) fn curve(&mut self, weight: f64, vector: &[f64]) {
        for (row, entry) in vector.iter().enumerate().filter(|(_, entry)| **entry != 0.0) {
            let own = &mut self.curvature[row * (row + 1) / 2..][..=row];
            own.iter_mut().zip(vector).for_each(|(sum, other)| *sum += weight * entry * other);
        }
    }
}

/// The coefficients that minimise a convex loss in nats, under a prior about `start`. They keep only as much of their
/// way from there as their gain exceeds what `freedom` coefficients gain by chance (James and Stein).
pub(crate) fn correct(start: Vec<f64>, freedom: f64, shape_at: impl Fn(&[f64]) -> Shape) -> Vec<f64> {
    let with_prior = |at: &[f64]| {
        let mut shape = shape_at(at);
        for (slope, (at, start)) in shape.slopes.iter_mut().zip(at.iter().zip(&start)) {
            shape.loss += 0.5 * PRECISION * (at - start).powi(2);
            *slope += PRECISION * (at - start);
        }
        shape
    };
    let (mut at, mut here, mut reach) = (start.clone(), with_prior(&start), REACH);
    let first = here.loss;
    for _ in 0..MOST_STEPS {
        let quadratic = Quadratic::new(here.slopes.clone(), &here.curvature, 1.0, PRECISION);
        let (step, promised) = quadratic.best_step(&vec![(-reach, reach); at.len()]);
        if promised < TOLERANCE {
            break;
        }
        let next = Vec::from_iter(at.iter().zip(step).map(|(at, step)| at + step));
        match with_prior(&next) {
            there if there.loss < here.loss => (at, here) = (next, there),
            _ => reach *= 0.3,
        }
    }
    let kept = (1.0 - freedom / (2.0 * (first - here.loss))).max(0.0);
    at.iter().zip(&start).map(|(at, start)| start + kept * (at - start)).collect()
}
