//! A model on storage: immutable versions, and a log that says which exist and which is current.

mod blob;
mod calibration;
mod choice;
mod draft;
mod experts;
mod format_1;
mod global_part;
mod hyperparameters;
mod journal;
mod likelihood;
mod link;
mod manifest;
mod metrics;
mod readout;
mod series;
mod specification;
mod store;
mod tails;
mod widening;

pub(crate) use blob::{Blob, Memo};
pub(crate) use calibration::{Calibration, normal_quantile};
pub(crate) use choice::{Choice, Role};
pub(crate) use draft::Draft;
pub(crate) use experts::{ExpertFiles, ExpertReader, ExpertWriter, ReadExperts, WriteExperts};
pub(crate) use global_part::GlobalPart;
pub(crate) use hyperparameters::{OwnUnits, StoredKernel};
pub(crate) use journal::State;
pub(crate) use likelihood::Likelihood;
pub(crate) use link::{Calibrated, Expected, GlobalParts, Link};
pub(crate) use manifest::{Evaluation, FORMAT_VERSION, Manifest};
pub(crate) use metrics::Metrics;
pub(crate) use readout::{ErrorBars, Readout};
pub(crate) use series::{Column, Series};
pub(crate) use specification::{Specification, StoredMethod};
pub(crate) use store::{Model, ModelStore, Selector, Warehouse};
pub(crate) use widening::{Belief, Residual, SCATTER_PIECES, Widening};
