//! The numerics of distributed Gaussian process regression, free of Arrow and SQL.
//!
//! An [`Expert`] is an exact GP on a few hundred rows. [`likelihood`] gives its log marginal
//! likelihood and gradient, a [`Posterior`] its predictions, and a [`Rule`] combines many experts.
//!
//! ```
//! use dgp_math::{Expert, Hyperparameters, Kernel, Posterior};
//!
//! let theta = Hyperparameters::new(Kernel::SquaredExponential, vec![1.0], 1.0, 0.01)?;
//! let expert = Expert::new(1, vec![0.0, 1.0, 2.0], vec![0.0, 0.8, 0.9])?;
//! let at_one = Posterior::new(&expert, &theta)?.predict(&[1.0], 1)?[0];
//! assert!((at_one.mean - 0.8).abs() < 1e-3);
//! # Ok::<(), dgp_math::Error>(())
//! ```

mod blend;
mod block;
mod bytes;
mod cholesky;
mod combine;
mod covariance;
mod error;
mod expert;
mod family;
mod fitc;
mod hash;
mod information;
mod kernel;
mod laplace;
mod large;
mod likelihood;
mod nearest;
mod neighbourhood;
mod panels;
mod posterior;
mod quadratic;
mod router;
mod routing;
mod simd;
mod small_gp;
mod solved;
mod sums;
mod threads;

pub use combine::Rule;
pub use error::Error;
pub use expert::Expert;
pub use kernel::{Hyperparameters, Kernel};
pub use likelihood::{Likelihood, likelihood};
pub use posterior::{Posterior, Prediction};

/// What `dgp` and `dgp-udfs` share and keep in step. It is outside the compatibility promise.
#[doc(hidden)]
pub mod internal {
    pub use crate::blend::{Blend, Nearest, fade};
    pub use crate::block::Block;
    pub use crate::bytes::{Reader, extend_with_count, extend_with_floats, floats};
    pub use crate::combine::{Combined, normal_cdf, shared_terms};
    pub use crate::expert::{RowBag, RowNoise};
    pub use crate::family::{Family, Site, log_sigmoid, sigmoid};
    pub use crate::fitc::{Inducing, Sparse};
    pub use crate::hash::{hash_row, mix};
    pub use crate::kernel::Parameter;
    pub use crate::laplace::{Laplace, MOST_CURVED_INPUTS};
    pub use crate::large::{LARGE_ROWS, tiled_bytes, working_bytes};
    pub use crate::likelihood::{LikelihoodTotals, likelihood_on};
    pub use crate::neighbourhood::{MOST_PARTS, Neighbourhood};
    pub use crate::quadratic::Quadratic;
    pub use crate::router::{Neighbour, Router};
    pub use crate::routing::Routing;
    pub use crate::simd::InstructionSet;
    pub use crate::solved::{SolvedExpert, Solver};
    pub use crate::sums::Sums;
    pub use crate::threads::{limit_threads, map_on_threads, threads, with_threads};
}
