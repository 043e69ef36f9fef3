//! From a table's columns to the standardised numbers that a GP works on.

mod categories;
mod columns;
mod encoding;
mod numbers;
mod profile;

pub(crate) use categories::{ListCategories, TopCategories};
pub(crate) use columns::{choose_columns, find_column};
pub(crate) use encoding::{Encoder, Encoding, Feature, Target};
pub(crate) use profile::{MeasureMoments, MeasureRanges, Profile, profile, with_target};
