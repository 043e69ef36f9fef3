//! The lowest point of a convex quadratic gᵀs + ½ sᵀHs within a box, by coordinate descent.

/// The multiplications that one search may spend.
const BUDGET: usize = 30_000_000;

/// A cost near one point.
#[derive(Clone, Debug)]
pub struct Quadratic {
    slopes: Vec<f64>,
    /// H in full, row by row.
    curvature: Vec<f64>,
}

impl Quadratic {
    /// H is `scale` times the matrix whose lower triangle is given row by row, plus `ridge` on the diagonal.
    pub fn new(slopes: Vec<f64>, triangle: &[f64], scale: f64, ridge: f64) -> Self {
        let entry = |i: usize, j: usize| {
            scale * triangle[i.max(j) * (i.max(j) + 1) / 2 + i.min(j)] + if i == j { ridge } else { 0.0 }
        };
        let count = slopes.len();
        Self { curvature: (0..count * count).map(|at| entry(at / count, at % count)).collect(), slopes }
    }

    /// The best step with each coordinate within its limits, which must include zero, and what it gains.
    pub fn best_step(&self, limits: &[(f64, f64)]) -> (Vec<f64>, f64) {
        let count = self.slopes.len();
        let (mut step, mut slopes) = (vec![0.0; count], self.slopes.clone());
        for _ in 0..(BUDGET / (count * count + 1000)).max(10) {
            let mut largest = 0.0;
            for (i, (row, &(low, high))) in self.curvature.chunks_exact(count).zip(limits).enumerate() {
                let change = (step[i] - slopes[i] / row[i].max(1e-300)).clamp(low, high) - step[i];
                step[i] += change;
                slopes.iter_mut().zip(row).for_each(|(slope, entry)| *slope += change * entry);
                largest = change.abs().max(largest);
            }
            if largest < 1e-7 {
                break;
            }
        }
        // Along a quadratic, the mean slope is the mean of those at the two ends.
        let ends = self.slopes.iter().zip(&slopes);
        let gain = -0.5 * step.iter().zip(ends).map(|(step, (start, end))| step * (start + end)).sum::<f64>();
        (step, gain)
    }
}
