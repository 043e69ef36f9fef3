//! The relation `cross_validate`.

mod folds;
mod node;
mod run;

pub(crate) use folds::{CountMarks, DealFolds, MarkRows};
pub(super) use node::{CROSS_VALIDATE, Validation, ValidationOptions};
