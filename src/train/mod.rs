//! Training: profile the table, encode its rows, let a method fit them, and publish a version.

mod checkpoint;
mod fit;
mod job;
mod method;
mod objective;
mod options;
mod rows;
mod search;

pub(crate) use fit::{Fit, Fitter, Stage};
pub(crate) use job::{Job, fingerprint, read_hyperparameters};
pub(crate) use method::{Method, Run, Trained};
pub(crate) use objective::{HeldExperts, Objective, StoredExperts, packed, sum_up};
pub(crate) use options::{GivenOptions, TrainOptions, Tree};
pub(crate) use rows::{EncodeRows, SaltRepeats, Sample};
pub(crate) use search::rescaled_cost;
