//! From a table's columns to the standardised numbers that a GP works on.

mod categories;
mod columns;
mod convention;
mod differences;
mod encoding;
mod matching;
mod numbers;
mod profile;
mod scale;
mod target;
mod training_table;

pub(crate) use categories::{ListCategories, TopCategories};
pub(crate) use columns::{choose_columns, find_column};
pub(crate) use convention::Convention;
pub(crate) use differences::Differences;
pub(crate) use encoding::{Encoder, Encoding, Feature};
pub(crate) use numbers::{exact_values, finite_values};
pub(crate) use profile::{MeasureMoments, MeasureRanges, Profile, profile};
pub(crate) use target::{Target, Transform};
pub(crate) use training_table::with_target;
