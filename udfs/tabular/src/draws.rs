//! Random numbers that are the same in every run and on every machine.

/// Knuth's linear congruential generator.
#[derive(Default)]
pub(crate) struct Draws(u64);

impl Draws {
    /// Strictly between 0 and 1.
    pub(crate) fn uniform(&mut self) -> f64 {
        self.0 = self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        ((self.0 >> 12) as f64 + 0.5) / (1u64 << 52) as f64
    }

    pub(crate) fn normal(&mut self) -> f64 {
        (-2.0 * libm::log(self.uniform())).sqrt() * libm::cos(std::f64::consts::TAU * self.uniform())
    }

    /// A position among `odds`, which sum to 1.
    pub(crate) fn among(&mut self, odds: &[f64]) -> usize {
        let mut left = self.uniform();
        let is_reached = |odds: &f64| {
            left -= odds;
            left < 0.0
        };
        odds.iter().position(is_reached).unwrap_or(0)
    }
}
