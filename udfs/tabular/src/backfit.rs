//! Fits the global part to rows in memory, one term at a time.

use crate::additive::Additive;
use crate::block::{Block, Penalty};
use crate::directions::{Gram, dot};
use crate::draws::Draws;
use crate::shrinkage::Prior;
use crate::table::{Table, mean};
use crate::term::{Place, Term};

/// The first sweeps are a ridge's, so that the first terms cannot take what belongs to later ones.
const RIDGE_SWEEPS: usize = 4;
const MOST_SWEEPS: usize = 100;
/// The fit has settled when a sweep moves it by less than this share of the residuals' squares.
const TOLERANCE: f64 = 1e-4;
/// A term that hardly moved is visited again only in every so many sweeps.
const REST: usize = 4;
/// With fewer rows to a term than this, the weights are sampled, and averaged over all but the first sweeps.
const SCANT_ROWS: usize = 4;
/// On fewer rows the sampler finds close fits by chance, and the intervals came out too narrow.
const FEWEST_SAMPLED_ROWS: usize = 20;
const DISCARDED_SWEEPS: usize = 40;
const AVERAGED_SWEEPS: usize = 120;

/// Terms with the places of some rows, for any number of targets.
pub struct Backfit<'a> {
    terms: &'a [Term],
    places: Vec<Vec<Place>>,
}

impl<'a> Backfit<'a> {
    pub fn new(terms: &'a [Term], table: &Table) -> Self {
        let places = |term: &Term| table.column(term.column).map(|value| term.place(value)).collect();
        Self { terms, places: terms.iter().map(places).collect() }
    }

    /// The posterior mean for the targets `y`, one a row.
    pub fn fit(&self, y: &[f64]) -> Additive {
        self.fit_weighted(y, &vec![1.0; y.len()])
    }

    /// The same where each row's noise variance is a common one over its weight.
    pub fn fit_weighted(&self, y: &[f64], weights: &[f64]) -> Additive {
        self.fit_with(y, weights, false)
    }

    /// The same where each row's noise variance is one over its weight.
    pub(crate) fn fit_sites(&self, y: &[f64], weights: &[f64]) -> Additive {
        self.fit_with(y, weights, true)
    }

    fn fit_with(&self, y: &[f64], weights: &[f64], of_sites: bool) -> Additive {
        let usual = mean(weights.iter().copied());
        let mut state = State::new(self, y, weights.iter().map(|weight| weight / usual).collect());
        if of_sites && usual > 0.0 {
            (state.noise, state.noise_range) = (usual.recip(), [usual.recip(); 2]);
        }
        if (FEWEST_SAMPLED_ROWS..SCANT_ROWS * self.terms.len()).contains(&y.len()) {
            state.settle(RIDGE_SWEEPS);
            state.sample();
        } else {
            state.settle(MOST_SWEEPS);
        }
        let State { intercept, blocks, weights, noise, .. } = state;
        let effect = |((term, block), weights): ((&Term, &Block), Vec<f64>)| {
            block.effect(term, weights, noise, of_sites)
        };
        Additive { intercept, effects: self.terms.iter().zip(&blocks).zip(weights).map(effect).collect() }
    }
}

fn squares(residuals: &[f64], weights: &[f64]) -> f64 {
    residuals.iter().zip(weights).map(|(residual, weight)| weight * residual * residual).sum()
}

/// A fit in progress.
struct State<'a> {
    places: &'a [Vec<Place>],
    y: &'a [f64],
    /// Each row's weight, which is 1 on average.
    trust: Vec<f64>,
    intercept: f64,
    blocks: Vec<Block>,
    weights: Vec<Vec<f64>>,
    residuals: Vec<f64>,
    prior: Prior,
    /// Variances.
    noise: f64,
    noise_range: [f64; 2],
}

impl<'a> State<'a> {
    fn new(Backfit { terms, places }: &'a Backfit, y: &'a [f64], trust: Vec<f64>) -> Self {
        let rows = y.len().max(1) as f64;
        let (prior, intercept) = (Prior::new(rows), dot(y, &trust) / rows);
        let residuals: Vec<f64> = y.iter().map(|y| y - intercept).collect();
        let noise = squares(&residuals, &trust) / rows + 1e-200;
        let block = |(term, places): (&Term, &Vec<Place>)| {
            Block::new(term, Gram::new(term.slots(), places, &trust), &prior, 0.5 / terms.len() as f64)
        };
        let blocks = terms.iter().zip(places).map(block).collect();
        let weights = terms.iter().map(|term| vec![0.0; term.slots()]).collect();
        let noise_range = [1e-10 * noise, f64::INFINITY];
        Self { places, y, trust, intercept, blocks, weights, residuals, prior, noise, noise_range }
    }

    fn set_noise(&mut self, noise: f64) {
        self.noise = noise.max(self.noise_range[0]).min(self.noise_range[1]);
    }

    fn freedom(&self) -> f64 {
        (self.y.len() as f64 - 1.0).max(1.0)
    }

    /// Φᵀ times what the other terms leave.
    fn sums(&self, term: usize) -> Vec<f64> {
        let mut sums = self.blocks[term].gram.times(&self.weights[term]);
        self.places[term]
            .iter()
            .zip(self.residuals.iter().zip(&self.trust))
            .for_each(|(place, (residual, trust))| place.add(&mut sums, trust * residual));
        sums
    }

    /// Gives the sum of squares by which the fit moves.
    fn set_weights(&mut self, term: usize, new: Vec<f64>) -> f64 {
        let step: Vec<f64> = new.iter().zip(&self.weights[term]).map(|(new, old)| new - old).collect();
        self.places[term]
            .iter()
            .zip(&mut self.residuals)
            .for_each(|(place, residual)| *residual -= place.read(&step));
        self.weights[term] = new;
        dot(&step, &self.blocks[term].gram.times(&step))
    }

    /// Sets each term in turn to its mean, given the others'.
    fn settle(&mut self, most_sweeps: usize) {
        let (mut moves, mut still) = (vec![0.0; self.blocks.len()], 0.0);
        for sweep in 0..most_sweeps {
            let is_full = sweep <= RIDGE_SWEEPS || sweep % REST == 0;
            for (term, moved) in moves.iter_mut().enumerate().filter(|(_, moved)| is_full || **moved > still)
            {
                let sums = self.sums(term);
                if sweep >= RIDGE_SWEEPS {
                    self.blocks[term].weigh(&sums, self.noise, &self.prior);
                }
                *moved = self.set_weights(term, self.blocks[term].solve(&sums));
            }
            // The residuals' product with the targets adds the weights' penalty to their squares.
            let rows = self.residuals.iter().zip(self.y).zip(&self.trust);
            let penalised: f64 =
                rows.map(|((residual, y), trust)| trust * residual * (y - self.intercept)).sum();
            let squares = squares(&self.residuals, &self.trust);
            self.set_noise(penalised.max(squares) / self.freedom());
            // The residuals of a rare class can be far larger than their known noise.
            let squares = squares.min(self.noise_range[1] * self.freedom());
            if sweep >= RIDGE_SWEEPS {
                self.prior.learn(self.blocks.iter().flat_map(Block::posteriors));
            }
            still = TOLERANCE * squares / self.blocks.len() as f64;
            if is_full && sweep > RIDGE_SWEEPS && moves.iter().sum::<f64>() <= TOLERANCE * squares {
                break;
            }
        }
    }

    /// Gibbs sampling. Where few rows cannot tell correlated columns apart, settling gives one of them all the credit.
    fn sample(&mut self) {
        let mut means: Vec<Vec<f64>> = self.weights.iter().map(|weights| vec![0.0; weights.len()]).collect();
        let mut draws = Draws::default();
        for sweep in 0..DISCARDED_SWEEPS + AVERAGED_SWEEPS {
            let mut penalty = Penalty::default();
            for (term, total) in means.iter_mut().enumerate() {
                let (sums, block) = (self.sums(term), &mut self.blocks[term]);
                block.weigh(&sums, self.noise, &self.prior);
                let mean = block.solve(&sums);
                if sweep >= DISCARDED_SWEEPS {
                    total
                        .iter_mut()
                        .zip(&mean)
                        .for_each(|(total, mean)| *total += mean / AVERAGED_SWEEPS as f64);
                }
                let drawn = block.draw((&sums, mean), self.noise, &self.prior, &mut draws, &mut penalty);
                self.set_weights(term, drawn);
            }
            let squares = squares(&self.residuals, &self.trust) + penalty.squares;
            self.set_noise(squares / (self.freedom() + penalty.count));
            self.prior.learn(self.blocks.iter().flat_map(Block::posteriors));
        }
        self.weights = means;
    }
}
