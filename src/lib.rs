//! Gaussian process regression on tables of any size, with honest error bars.

mod engine;
mod error;
mod files;
mod storage;

pub use error::{Error, ErrorKind, Result};
