//! Every integration test, linked as one binary.

mod cluster;
mod files;
mod report;
mod server;
mod support;
