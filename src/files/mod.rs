//! Tables in files: reading them as people save them, and writing them so that nothing is lost.
//!
//! Every input ends up as a stock Parquet scan, which a cluster can run. Text formats are converted first.

mod cells;
mod damage;
mod format;
mod hive;
mod listing;
mod names;
mod options;
mod output;
mod parquet;
mod source;
mod table;
#[cfg(test)]
mod tests;
mod text;

pub(crate) use cells::{category, lookalikes};
pub(crate) use damage::name_damaged_input;
pub(crate) use format::FileFormat;
pub(crate) use names::{counted, is_row_label};
pub(crate) use options::{ColumnHints, ReadOptions, WriteOptions};
pub(crate) use output::{Encoder, Output, Pending, real_path};
pub(crate) use source::{Source, SourceFile};
