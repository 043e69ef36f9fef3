//! From a table's columns to the standardised numbers that a GP works on.

mod categories;
mod checks;
mod columns;
mod convention;
mod derived;
mod differences;
mod encoder;
mod encoding;
mod intake;
mod keys;
mod labels;
mod matching;
mod measure;
mod numbers;
mod observation;
mod profile;
mod scale;
mod target;
mod training_table;

pub(crate) use categories::{ListCategories, TopCategories};
pub(crate) use checks::CheckRows;
pub(crate) use columns::{Chosen, Roles, choose_columns, find_column};
pub(crate) use convention::Convention;
pub(crate) use differences::Differences;
pub(crate) use encoder::{Absence, Encoder, packed_points, with_notes};
pub(crate) use encoding::{Encoding, Feature};
pub(crate) use intake::{Intake, MeasureOutcomes};
pub(crate) use keys::{key_in_words, key_texts, key_values};
pub(crate) use labels::{ListClasses, NumberClasses};
pub(crate) use measure::{MeasureMoments, MeasureRanges, MeasureTarget};
pub(crate) use numbers::{exact_values, finite_values, group_numbers};
pub(crate) use observation::{Classes, Observation, Task};
pub(crate) use profile::{Profile, Purpose, profile};
pub(crate) use target::{Power, Target, Transform};
pub(crate) use training_table::with_target;
