//! Shapley values of a model that is too costly to ask about every subset of a row's features.
//!
//! The model is asked once about some [`Hybrids`] of real rows. An [`Explainer`] fits a surrogate to the answers, whose
//! Shapley values have a closed form, and shares out the little that it misses of each row's prediction.
//! It is outside the compatibility promise.

mod effort;
mod explainer;
mod games;
mod hybrids;
mod interactions;
mod remainder;

pub use effort::Effort;
pub use explainer::{Explainer, Reasons};
pub use games::{Coalitions, shapley_values};
pub use hybrids::{Hybrids, Layout, shuffled};
