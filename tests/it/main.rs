//! Every integration test, linked as one binary.

mod bad_input;
mod cluster;
mod compatibility;
mod docs;
mod files;
mod hard_tables;
mod imports;
mod invariance;
mod local;
mod pipelines;
mod public_data;
mod references;
mod report;
mod server;
mod specification;
mod sql;
mod support;
