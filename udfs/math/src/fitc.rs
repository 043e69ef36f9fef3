//! Snelson and Ghahramani's sparse GP, FITC. With LLᵀ the covariance of the inducing inputs,
//! V = L⁻¹ k(Z, X) and λᵢ = σ² + σₙ² − ‖Vᵢ‖², the targets have covariance VᵀV + Λ.
//!
//! All that the model needs of the data are sums over rows: A = VΛ⁻¹Vᵀ, b = VΛ⁻¹y, and
//! Σ (log 2πλᵢ + yᵢ²/λᵢ). Given those, the gradient is a second sum over rows.

use faer::linalg::matmul::matmul;
use faer::linalg::matmul::triangular::{self, BlockStructure};
use faer::linalg::triangular_solve::{solve_lower_triangular_in_place, solve_upper_triangular_in_place};
use faer::{Accum, Mat, Par};

use crate::large::{Covariances, Derivatives, Points, allocate, factorise_in_place, log_determinant};
use crate::simd::InstructionSet;
use crate::sums::Sums;
use crate::{Error, Expert, Hyperparameters, Prediction};

/// The fraction of the signal variance added to the inducing inputs' diagonal, as they may repeat.
const JITTER: f64 = 1e-8;

/// The inducing inputs, factorised.
pub struct Inducing {
    inputs: Expert,
    theta: Hyperparameters,
    lower: Mat<f64>,
}

fn solve(lower: &Mat<f64>, mut right: Mat<f64>) -> Mat<f64> {
    solve_lower_triangular_in_place(lower.as_ref(), right.as_mut(), Par::Seq);
    right
}

fn solve_transposed(lower: &Mat<f64>, mut right: Mat<f64>) -> Mat<f64> {
    solve_upper_triangular_in_place(lower.transpose(), right.as_mut(), Par::Seq);
    right
}

impl Inducing {
    pub fn new(inputs: &Expert, theta: &Hyperparameters) -> Result<Self, Error> {
        theta.check_dims(inputs.dims())?;
        let mut lower = allocate(inputs.rows(), inputs.rows())?;
        let points = inputs.into();
        InstructionSet::best().run(Covariances {
            theta,
            rows: points,
            columns: points,
            lower_only: true,
            out: &mut lower,
        });
        (0..inputs.rows()).for_each(|i| lower[(i, i)] *= 1.0 + JITTER);
        factorise_in_place(&mut lower, Par::Seq).ok_or(Error::NotPositiveDefinite)?;
        Ok(Self { inputs: inputs.clone(), theta: theta.clone(), lower })
    }

    /// V for some points.
    fn project(&self, columns: Points) -> Result<Mat<f64>, Error> {
        self.theta.check_dims(columns.x.len().checked_div(columns.rows).unwrap_or(self.inputs.dims()))?;
        let (theta, rows, mut cross) =
            (&self.theta, (&self.inputs).into(), allocate(self.inputs.rows(), columns.rows)?);
        InstructionSet::best().run(Covariances { theta, rows, columns, lower_only: false, out: &mut cross });
        Ok(solve(&self.lower, cross))
    }

    fn lambdas(&self, projected: &Mat<f64>) -> Vec<f64> {
        let left_over =
            |v: faer::ColRef<f64>| Prediction::new(&self.theta, 0.0, v.squared_norm_l2(), 1.0).variance;
        projected.col_iter().map(|v| left_over(v) + self.theta.noise_variance()).collect()
    }

    /// Adds some rows' part: their count, the scalar sum, b, and the lower triangle of A by column.
    pub fn add_statistics(&self, sums: &mut Sums, rows: &Expert) -> Result<(), Error> {
        let (count, y) = (self.inputs.rows(), rows.y());
        let projected = self.project(rows.into())?;
        let lambdas = self.lambdas(&projected);
        let weighted = Mat::from_fn(count, y.len(), |i, j| projected[(i, j)] / lambdas[j]);
        let mut gram = allocate(count, count)?;
        let (lower, full) = (BlockStructure::TriangularLower, BlockStructure::Rectangular);
        triangular::matmul(
            &mut gram,
            lower,
            Accum::Replace,
            &weighted,
            full,
            projected.transpose(),
            full,
            1.0,
            Par::Seq,
        );
        let mut b = Mat::zeros(count, 1);
        matmul(&mut b, Accum::Replace, &weighted, Mat::from_fn(y.len(), 1, |i, _| y[i]), 1.0, Par::Seq);
        let scalar = lambdas
            .iter()
            .zip(y)
            .map(|(lambda, y)| libm::log(std::f64::consts::TAU * lambda) + y * y / lambda);
        let mut terms = vec![y.len() as f64, scalar.sum()];
        terms.extend(b.col_as_slice(0));
        (0..count).for_each(|column| terms.extend(&gram.col_as_slice(column)[column..]));
        sums.add(&[0], &terms)
    }
}

/// The sparse GP, given the sums over all rows.
pub struct Sparse {
    inducing: Inducing,
    scalar: f64,
    /// The factor of I + A.
    lower: Mat<f64>,
    /// That factor's inverse times b.
    whitened: Mat<f64>,
}

impl Sparse {
    pub fn new(inducing: Inducing, statistics: &Sums) -> Result<Self, Error> {
        let (count, totals) = (inducing.inputs.rows(), statistics.totals()?);
        if totals.len() != 2 + count + count * (count + 1) / 2 {
            return Err(Error::invalid("expected sums made by gp_fitc with the same inducing inputs"));
        }
        let (b, mut gram) = totals[2..].split_at(count);
        let mut lower = allocate(count, count)?;
        for column in 0..count {
            lower.col_as_slice_mut(column)[column..].copy_from_slice(&gram[..count - column]);
            lower[(column, column)] += 1.0;
            gram = &gram[count - column..];
        }
        factorise_in_place(&mut lower, Par::Seq).ok_or(Error::NotPositiveDefinite)?;
        let whitened = solve(&lower, Mat::from_fn(count, 1, |i, _| b[i]));
        Ok(Self { inducing, scalar: totals[1], lower, whitened })
    }

    pub fn log_likelihood(&self) -> f64 {
        -0.5 * (self.scalar + log_determinant(self.lower.as_ref()) - self.whitened.squared_norm_l2())
    }

    /// Some rows' part of the gradient.
    ///
    /// With S = (I + A)⁻¹, c = Sb and wᵢ the diagonal of ααᵀ − (VᵀV + Λ)⁻¹, the derivative by V is
    /// R = cαᵀ − SVΛ⁻¹ − V diag(w), whose columns each depend on one row only.
    pub fn gradient(&self, rows: &Expert) -> Result<Vec<f64>, Error> {
        let Inducing { inputs, theta, lower } = &self.inducing;
        let projected = self.inducing.project(rows.into())?;
        let c = solve_transposed(&self.lower, self.whitened.clone());
        let mut r = solve_transposed(&self.lower, solve(&self.lower, projected.clone()));
        let (mut diagonal, mut signal) = (0.0, 0.0);
        for (row, lambda) in self.inducing.lambdas(&projected).into_iter().enumerate() {
            let v = projected.col(row);
            let alpha = (rows.y()[row] - v.transpose() * c.col(0)) / lambda;
            let w = alpha * alpha - lambda.recip() + (v.transpose() * r.col(row)) / (lambda * lambda);
            for (i, entry) in r.col_as_slice_mut(row).iter_mut().enumerate() {
                *entry = c[(i, 0)] * alpha - *entry / lambda - v[i] * w;
            }
            diagonal += w;
            signal += v.transpose() * r.col(row);
        }
        let by_cross = solve_transposed(lower, r);
        let mut by_inducing = allocate(inputs.rows(), inputs.rows())?;
        matmul(
            &mut by_inducing,
            Accum::Replace,
            &by_cross,
            solve_transposed(lower, projected).transpose(),
            -0.5,
            Par::Seq,
        );
        let through = |columns: &Expert, weights| {
            InstructionSet::best().run(Derivatives {
                theta,
                rows: inputs.into(),
                columns: columns.into(),
                lower_only: false,
                weights,
            })
        };
        let scales =
            through(rows, &by_cross).into_iter().zip(through(inputs, &by_inducing)).map(|(a, b)| a + b);
        Ok(scales
            .chain([signal + theta.signal_variance() * diagonal, theta.noise_variance() * diagonal])
            .collect())
    }

    pub fn predict(&self, x: &[f64], rows: usize) -> Result<Vec<Prediction>, Error> {
        let projected = self.inducing.project(Points { x, rows })?;
        let solved = solve(&self.lower, projected.clone());
        let predict = |(v, u): (faer::ColRef<f64>, faer::ColRef<f64>)| {
            Prediction::new(
                &self.inducing.theta,
                u.transpose() * self.whitened.col(0),
                v.squared_norm_l2() - u.squared_norm_l2(),
                1.0,
            )
        };
        Ok(projected.col_iter().zip(solved.col_iter()).map(predict).collect())
    }
}
