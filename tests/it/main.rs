//! Every integration test, linked as one binary.

mod adapted;
mod bad_input;
mod cluster;
mod compatibility;
mod docs;
mod draws;
mod files;
mod hard_tables;
mod imports;
mod invariance;
mod local;
mod pipelines;
mod public_data;
mod references;
mod report;
mod series;
mod server;
mod specification;
mod sql;
mod support;
mod tasks;
mod trust;
