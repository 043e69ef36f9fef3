//! A model on storage: immutable versions, and a log that says which exist and which is current.

mod blob;
mod calibration;
mod draft;
mod experts;
mod hyperparameters;
mod journal;
mod manifest;
mod store;

pub(crate) use blob::{Blob, Memo};
pub(crate) use calibration::{Calibration, Interval, Residual};
pub(crate) use draft::Draft;
pub(crate) use experts::{ExpertFiles, ExpertReader, ReadExperts, WriteExperts};
pub(crate) use hyperparameters::{OwnUnits, Theta};
pub(crate) use journal::State;
pub(crate) use manifest::{Evaluation, FORMAT_VERSION, Manifest, Method, Metrics, Parts};
pub(crate) use store::{Model, ModelStore, Selector, Warehouse};
