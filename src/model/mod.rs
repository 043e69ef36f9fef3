//! A model on storage: immutable versions, and a log that says which exist and which is current.

mod blob;
mod calibration;
mod draft;
mod experts;
mod format_1;
mod hyperparameters;
mod journal;
mod likelihood;
mod manifest;
mod readout;
mod specification;
mod store;

pub(crate) use blob::{Blob, Memo};
pub(crate) use calibration::{Calibration, Interval, Residual};
pub(crate) use draft::Draft;
pub(crate) use experts::{ExpertFiles, ExpertReader, ExpertWriter, ReadExperts, WriteExperts};
pub(crate) use hyperparameters::{OwnUnits, StoredKernel};
pub(crate) use journal::State;
pub(crate) use likelihood::{Likelihood, Metrics};
pub(crate) use manifest::{Evaluation, FORMAT_VERSION, Manifest};
pub(crate) use readout::Readout;
pub(crate) use specification::{GlobalPart, Specification, StoredMethod};
pub(crate) use store::{Model, ModelStore, Selector, Warehouse};
