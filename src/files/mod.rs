//! Tables in files: reading them as people save them, and writing them so that nothing is lost.
//!
//! Every input ends up as a stock Parquet scan, which a cluster can run. Text formats are converted first.

mod annotations;
mod cells;
mod damage;
mod delta;
mod format;
mod hive;
mod lakes;
mod listing;
mod merge;
mod names;
mod options;
mod output;
mod pandas;
mod parquet;
mod part_names;
mod source;
mod source_file;
mod standard_input;
mod table;
#[cfg(test)]
mod tests;
mod text;

pub(crate) use annotations::{Annotation, TimeSort, shape};
pub(crate) use cells::{
    boolean, category, lookalikes, missing_words, spells_missing, spelt_time, usual_spelling_of_number,
};
pub(crate) use damage::name_damaged_input;
pub(crate) use format::FileFormat;
pub(crate) use names::{counted, is_row_label, names_row_labels, quoted};
pub(crate) use options::{ColumnHints, ReadOptions, WriteOptions, parse_switch};
pub(crate) use output::{Encoder, Output, Pending, StagedPart, real_path};
pub(crate) use source::Source;
pub(crate) use source_file::SourceFile;
pub(crate) use standard_input::StandardInput;
pub(crate) use table::row_bytes;
