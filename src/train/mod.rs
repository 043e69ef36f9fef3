//! Training: profile the table, encode its rows, let a method fit them, and publish a version.

mod checkpoint;
mod copies;
mod fit;
mod given;
mod job;
mod method;
mod objective;
mod options;
mod rows;
mod sampled;
mod search;
mod series;
mod task;
mod values;
mod wild;

pub(crate) use copies::DropCopies;
pub(crate) use fit::{Fit, Fitter, Prior, Stage, usual_start};
pub(crate) use given::GivenOptions;
pub(crate) use job::{Job, fingerprint, read_hyperparameters};
pub(crate) use method::{Adaptation, Adapted, Method, Run, Trained};
pub(crate) use objective::{HeldExperts, Objective, StoredExperts, packed, sum_up};
pub(crate) use options::{TrainOptions, Tree};
pub(crate) use rows::{EncodeRows, Rows, SaltRepeats, Sample, rows_schema, spacing};
pub(crate) use search::rescaled_cost;
pub(crate) use series::{EncodeSeries, FitSeries, JoinKeys, SurveySeries};
pub(crate) use values::{EncodeValues, UNIT_SHIFT, is_small, most_studied};
pub(crate) use wild::{FindExtremes, MaskWild, spelt_number};
