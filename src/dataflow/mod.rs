//! Builds the physical plans of training and scoring from DataFusion's shuffles, sorts and
//! aggregates, and from [`Step`]s of our own.
//!
//! The plans are laid out by hand because their rows can be whole experts: which operator buffers
//! them, and in which order they arrive, decides the memory that a job needs.

mod batches;
mod flow;
mod gathered;
mod parts;
mod placement;
mod runner;
mod schemas;
mod split;
mod step;
mod table;

pub(crate) use batches::{BatchFiles, BatchWriter, ReadBatches, WriteBatches, read_batch_file};
pub(crate) use flow::{Call, Flow, bytes_literal, gp_aggregate, gp_scalar};
pub(crate) use gathered::Gathered;
pub(crate) use parts::{WriteParts, write_in_parts};
pub(crate) use placement::Placement;
pub(crate) use runner::Runner;
pub(crate) use schemas::{StoredSchema, findings_schema, schema_of};
pub(crate) use split::SplitBatches;
pub(crate) use step::{Port, Step, StepCodec, StepExec};
pub(crate) use table::{scan_batches, scan_flow, scan_table};
