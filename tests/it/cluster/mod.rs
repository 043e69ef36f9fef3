//! Clusters and object stores: real processes and a real S3 server, all on loopback.

mod harness;
mod process;
mod s3_server;

pub use harness::Cluster;
pub use process::{Environment, Process};
pub use s3_server::S3Server;
