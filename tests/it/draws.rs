//! Tables of seeded random numbers.

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

pub struct Draws(StdRng);

impl Draws {
    pub fn new(seed: u64) -> Self {
        Self(StdRng::seed_from_u64(seed))
    }

    pub fn uniform(&mut self) -> f64 {
        self.0.random()
    }

    pub fn below(&mut self, count: usize) -> usize {
        self.0.random_range(0..count)
    }

    pub fn normal(&mut self) -> f64 {
        (-2.0 * (1.0 - self.uniform()).ln()).sqrt() * (std::f64::consts::TAU * self.uniform()).cos()
    }
}

/// CSV with a line for each of `rows`.
pub fn table(
    header: &str,
    rows: std::ops::Range<usize>,
    line: impl Fn(usize, &mut Draws) -> String,
) -> String {
    let mut draws = Draws::new(rows.start as u64);
    rows.fold(format!("{header}\n"), |csv, row| csv + &line(row, &mut draws) + "\n")
}
