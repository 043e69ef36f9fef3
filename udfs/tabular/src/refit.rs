//! Carries a sample's fit over to a table of any size, by conjugate gradients. Each step takes one pass over the
//! rows, whose sums grow with the weights and not with their square, so a column may have thousands of levels.

use crate::additive::{Additive, Effect};
use crate::block::Block;
use crate::directions::{Gram, dot};
use crate::shrinkage::Prior;

const MOST_STEPS: usize = 16;
/// A step that takes less than this share off the residuals' squares is the last.
const TOLERANCE: f64 = 1e-4;
const PRIOR_ROUNDS: usize = 8;

/// One list a term.
type Vectors = Vec<Vec<f64>>;

fn product(a: &Vectors, b: &Vectors) -> f64 {
    a.iter().zip(b).map(|(a, b)| dot(a, b)).sum()
}

fn plus(a: &Vectors, factor: f64, b: &Vectors) -> Vectors {
    a.iter().zip(b).map(|(a, b)| a.iter().zip(b).map(|(a, b)| a + factor * b).collect()).collect()
}

/// With the sums Λ times those, where Λ is the prior's precision. That may be infinite, and is never formed.
struct Weights {
    values: Vectors,
    penalty: Vectors,
}

struct Search {
    gradient: Vectors,
    direction: Weights,
    /// The gradient's square under the preconditioner.
    square: f64,
    steps: usize,
}

pub struct Refit {
    start: Additive,
    intercept: f64,
    squares: f64,
    noise: f64,
    is_noise_known: bool,
    blocks: Vec<Block>,
    weights: Weights,
    search: Option<Search>,
    is_done: bool,
}

/// Each term's column `kind` of [`Additive::statistics`].
fn split(part: &Additive, totals: &[f64], kind: usize) -> Vectors {
    let mut sums = totals.iter().skip(3 + kind).step_by(3).copied();
    part.effects.iter().map(|effect| sums.by_ref().take(effect.term.slots()).collect()).collect()
}

fn solve(blocks: &[Block], sums: &Vectors) -> Weights {
    let values: Vectors = blocks.iter().zip(sums).map(|(block, sums)| block.solve(sums)).collect();
    let explained = blocks.iter().zip(&values).map(|(block, weights)| block.gram.times(weights)).collect();
    Weights { penalty: plus(sums, -1.0, &explained), values }
}

impl Refit {
    /// `totals` are the sums of the statistics of `start` over all the rows, whose weights are about 1. Sites have
    /// a known `noise` variance.
    pub fn new(start: Additive, totals: &[f64], noise: Option<f64>) -> Self {
        let (rows, is_noise_known) = (totals[0], noise.is_some());
        // What sites can gain is a small part of their squares, so their tolerance is finer.
        let squares = noise.map_or(totals[2] + 1e-200, |noise| 0.1 * noise * rows);
        let (mut prior, noise) = (Prior::new(rows), noise.unwrap_or(squares / rows));
        let [residuals, diagonals, besides] = [0, 1, 2].map(|kind| split(&start, totals, kind));
        let (mut blocks, mut partial, mut intercept) =
            (Vec::new(), Vec::new(), start.intercept + totals[1] / rows);
        for ((effect, mut sums), (diagonal, beside)) in
            start.effects.iter().zip(residuals).zip(diagonals.into_iter().zip(besides))
        {
            let gram = Gram { diagonal, beside };
            let own = gram.times(&effect.weights);
            intercept += own.iter().sum::<f64>() / rows;
            sums.iter_mut().zip(own).for_each(|(sum, own)| *sum += own);
            partial.push(sums);
            blocks.push(Block::new(&effect.term, gram, &prior, 0.0));
        }
        for _ in 0..PRIOR_ROUNDS {
            blocks.iter_mut().zip(&partial).for_each(|(block, sums)| block.weigh(sums, noise, &prior));
            prior.learn(blocks.iter().flat_map(Block::posteriors));
        }
        let weights = solve(&blocks, &partial);
        Self {
            start,
            intercept,
            squares,
            noise,
            is_noise_known,
            blocks,
            weights,
            search: None,
            is_done: false,
        }
    }

    /// The function whose statistics are wanted next, and whether against the targets or against zeros.
    pub fn question(&self) -> Option<(Additive, bool)> {
        let (intercept, weights) = match &self.search {
            _ if self.is_done => return None,
            None => (self.intercept, &self.weights),
            Some(search) => (0.0, &search.direction),
        };
        let effect = |(effect, weights): (&Effect, &Vec<f64>)| Effect {
            term: effect.term.clone(),
            weights: weights.clone(),
            variances: Vec::new(),
            reliability: 0.0,
        };
        let effects = self.start.effects.iter().zip(&weights.values).map(effect).collect();
        Some((Additive { intercept, effects }, self.search.is_none()))
    }

    pub fn answer(&mut self, totals: &[f64]) {
        let sums = split(&self.start, totals, 0);
        let Some(Search { gradient, direction, square, steps }) = self.search.take() else {
            let gradient = plus(&sums, -1.0, &self.weights.penalty);
            let direction = solve(&self.blocks, &gradient);
            let square = product(&gradient, &direction.values);
            self.is_done = square <= TOLERANCE * self.squares;
            self.search = Some(Search { gradient, direction, square, steps: 1 });
            return;
        };
        // Against zeros, the sums are −ΦᵀΦ times the direction.
        let change = plus(&direction.penalty, -1.0, &sums);
        let length = square / product(&direction.values, &change);
        if !(length > 0.0 && length.is_finite()) {
            self.is_done = true;
            return;
        }
        self.weights.values = plus(&self.weights.values, length, &direction.values);
        let gradient = plus(&gradient, -length, &change);
        let steepest = solve(&self.blocks, &gradient);
        let next = product(&gradient, &steepest.values);
        let direction = Weights {
            values: plus(&steepest.values, next / square, &direction.values),
            penalty: plus(&steepest.penalty, next / square, &direction.penalty),
        };
        self.is_done = steps == MOST_STEPS || (length * square).max(next) <= TOLERANCE * self.squares;
        self.search = Some(Search { gradient, direction, square: next, steps: steps + 1 });
    }

    pub fn finish(self) -> Additive {
        let terms = self.start.effects.iter().zip(&self.blocks).zip(self.weights.values);
        let effects = terms.map(|((effect, block), weights)| {
            block.effect(&effect.term, weights, self.noise, self.is_noise_known)
        });
        Additive { intercept: self.intercept, effects: effects.collect() }
    }
}
