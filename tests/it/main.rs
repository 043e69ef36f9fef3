//! Every integration test, linked as one binary.

mod cluster;
mod files;
mod server;
mod support;
